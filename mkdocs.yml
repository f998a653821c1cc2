site_name: tvchol
site_description: A covariance matrix for every date, with uncertainty bands
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
hooks: [scripts/site_hooks.py]
plugins:
  - search
  - markdown-exec
  - mkdocs-jupyter: {include: ["*.ipynb"], cache: false}
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options: {show_root_heading: true, heading_level: 3, show_source: false, separate_signature: false, docstring_options: {warnings: false}}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - How to: [changes.md, exploring.md, large-panels.md, structure.md, cluster.md, stored-draws.md, daily-risk.md, changing-members.md, persistent.md, cycles.md, upgrading.md]
  - Reference: [api.md, cli.md, inputs.md, model.md, diagnostics.md, forecasting.md, store.md]
  - Notebooks:
      - notebooks/1-exchange-rates.ipynb
      - notebooks/2-dynamic-sparsity.ipynb
      - notebooks/3-cluster.ipynb
      - notebooks/4-forecasting.ipynb
      - notebooks/5-macro-var.ipynb
      - notebooks/6-connectivity.ipynb
      - notebooks/7-large-panel.ipynb
      - notebooks/8-gridded-field.ipynb
  - Measurements: [evidence.md, performance.md, paper.md]
  - architecture.md
