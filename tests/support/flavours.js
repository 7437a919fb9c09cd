// MCP servers on the official SDKs. Each flavour turns `server.tools` into a request handler.
import { randomUUID } from 'node:crypto';
import { toNodeHandler } from '@modelcontextprotocol/node';
import { McpServer as ServerOne } from '@modelcontextprotocol/sdk/server/mcp.js';
import { SSEServerTransport } from '@modelcontextprotocol/sdk/server/sse.js';
import { StreamableHTTPServerTransport } from '@modelcontextprotocol/sdk/server/streamableHttp.js';
import { McpServer as ServerTwo, createMcpHandler } from '@modelcontextprotocol/server';
import { z } from 'zod';
import { reply } from './net.js';

function build(Sdk, server) {
  const mcp = new Sdk({ name: 'peer', version: '1.0' });
  for (const [name, answer] of Object.entries(server.tools)) {
    mcp.registerTool(name, { inputSchema: z.object({ [server.parameter]: z.string().optional() }) }, async (input) => {
      server.calls.push(name);
      return { content: [{ type: 'text', text: await answer(input) }] };
    });
  }
  for (const [uri, text] of Object.entries(server.resources))
    mcp.registerResource(uri.split('/').at(-1), uri, {}, () => ({ contents: [{ uri, text }] }));
  for (const name of server.prompts) mcp.registerPrompt(name, {}, () => ({ messages: [] }));
  server.register?.(mcp);
  return mcp;
}

async function open(server, transport) {
  transport.onclose = () => server.sessions.delete(transport.sessionId);
  await build(ServerOne, server).connect(transport);
  return transport;
}

const stateful = (options) => (server) => async (request, response) => {
  const id = request.headers['mcp-session-id'];
  if (id && !server.sessions.has(id))
    return reply(response, 404, { jsonrpc: '2.0', id: null, error: { code: -32001, message: 'Session not found' } });
  const onsessioninitialized = (newId) => server.sessions.set(newId, transport);
  const settings = { sessionIdGenerator: randomUUID, onsessioninitialized, ...options };
  const transport = server.sessions.get(id) ?? (await open(server, new StreamableHTTPServerTransport(settings)));
  return transport.handleRequest(request, response, request.body);
};

const modern = (legacy) => (server) => {
  const handle = toNodeHandler(createMcpHandler(() => build(ServerTwo, server), { legacy }));
  return (request, response) => handle(request, response, request.body);
};

export const flavours = {
  stateful: stateful({}),
  json: stateful({ enableJsonResponse: true }),
  stateless: (server) => async (request, response) => {
    const transport = await open(server, new StreamableHTTPServerTransport({ sessionIdGenerator: undefined }));
    return transport.handleRequest(request, response, request.body);
  },
  sse: (server) => async (request, response) => {
    if (request.method !== 'GET') {
      const transport = server.sessions.get(request.query.sessionId);
      return transport ? transport.handlePostMessage(request, response, request.body) : reply(response, 405);
    }
    const transport = new SSEServerTransport('/mcp', response);
    server.sessions.set(transport.sessionId, transport);
    return open(server, transport);
  },
  modern: modern('stateless'),
  modernOnly: modern('reject'),
};
