"""A FastMCP server that verifies JWTs. Arguments: HOST:PORT, the issuer's URL and the transport."""

import sys

from fastmcp import FastMCP
from fastmcp.server.auth.providers.jwt import JWTVerifier

address, issuer, transport = sys.argv[1:]
host, port = address.split(":")
verifier = JWTVerifier(jwks_uri=f"{issuer}/jwks", issuer=issuer, audience=f"http://{address}/mcp")
server = FastMCP("interop", auth=verifier)


@server.tool
def search(query: str) -> str:
    return f"pong {query}"


server.run(transport=transport, host=host, port=int(port), path="/mcp", show_banner=False)
