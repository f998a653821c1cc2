# Sourced by the other scripts: makes the virtual environment and installs the project into it.
# Usage: install_project EXTRAS, where EXTRAS is "" or such as "[test]".
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
venv="${TVCHOL_VENV:-$root/.venv}"
unset PYTHONDONTWRITEBYTECODE  # or each process that the tests start would compile its imports again

install_project() {
  local python="${PYTHON:-python3}" stamp="$venv/installed${1:-}"
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "tvchol needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
    exit 1
  fi
  [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
  if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing tvchol into $venv" >&2
    local pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
    # uv saves minutes. It does not read pip's settings, so pip may succeed where it fails.
    { "${pip[@]}" "uv>=0.8" && "$venv/bin/uv" pip install --quiet --python "$venv/bin/python" --editable "$root${1:-}"; } ||
      "${pip[@]}" --editable "$root${1:-}"
    cp "$root/pyproject.toml" "$stamp"
  fi
}
