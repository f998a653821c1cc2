"""An S3 server on loopback that keeps its files in memory, and takes a fixed time over each request.

It knows only the requests of a fit, so that it costs next to no CPU time beside the workers.
"""

import asyncio
import re
import sys

from aiohttp import web

_files: dict[str, bytes] = {}


def _listing(prefix: str, delimiter: str) -> str:
    keys = sorted(key for key in _files if key.startswith(prefix))
    is_deep = {key: bool(delimiter) and delimiter in key[len(prefix) :] for key in keys}
    folders = {key[: key.index(delimiter, len(prefix)) + 1] for key in keys if is_deep[key]}
    parts = [
        f"<Contents><Key>{key}</Key><Size>{len(_files[key])}</Size></Contents>" for key in keys if not is_deep[key]
    ]
    parts += [f"<CommonPrefixes><Prefix>{folder}</Prefix></CommonPrefixes>" for folder in folders]
    return f"<ListBucketResult><KeyCount>{len(parts)}</KeyCount>{''.join(parts)}</ListBucketResult>"


async def _answer(request: web.Request) -> web.Response:
    await asyncio.sleep(float(sys.argv[2]))
    key = request.match_info["path"].partition("/")[2]
    if "delete" in request.query:
        keys = re.findall("<Key>(.*?)</Key>", await request.text())
        for key in keys:
            _files.pop(key, None)
        return web.Response(text=f"<R>{''.join(f'<Deleted><Key>{key}</Key></Deleted>' for key in keys)}</R>")
    if not key:
        return web.Response(text=_listing(request.query.get("prefix", ""), request.query.get("delimiter", "")))
    if request.method == "PUT":
        _files[key] = await request.read()
        return web.Response(headers={"ETag": '"0"'})
    if request.method == "DELETE":
        _files.pop(key, None)
        return web.Response(status=204)
    if key not in _files:
        return web.Response(status=404, text="<Error><Code>NoSuchKey</Code></Error>")
    return web.Response(body=_files[key][request.http_range], headers={"ETag": '"0"'})


if __name__ == "__main__":
    application = web.Application(client_max_size=2**31)
    application.router.add_route("*", "/{path:.*}", _answer)
    web.run_app(application, host="127.0.0.1", port=int(sys.argv[1]), access_log=None, print=None)
