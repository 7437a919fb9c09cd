// A server of documents on an official SDK, with the configuration from docs/checks.md that watches it.
import { decodeJwt } from 'jose';
import { z } from 'zod';
import { bearerOf, reply } from './net.js';
import { startDaemon } from './daemon.js';
import { folder, mcpcanary, write } from './processes.js';
import { credentialFor, startPeers } from './world.js';

export const text = (words) => ({ content: [{ type: 'text', text: words }] });
export const structured = (data) => ({ ...text(JSON.stringify(data)), structuredContent: data });

export const findAndRead = {
  name: 'find and read',
  steps: [
    {
      call: 'search',
      arguments: { query: 'ping' },
      expect: [{ path: '/total', at_least: 1 }],
      save: { id: '/documents/0/id' },
    },
    { call: 'fetch', arguments: { id: '{{id}}' }, expect: [{ contains: 'pong' }] },
  ],
};

export const readersCannotPurge = {
  name: 'readers cannot purge',
  credential: 'reader',
  steps: [{ call: 'purge', arguments: { dry_run: true }, expect_refusal: true }],
};

const firstRelease = () => ({
  search: {
    description: 'Search the documents of a team.',
    input: { query: z.string() },
    output: { total: z.number(), documents: z.array(z.object({ id: z.number() })) },
    answer: () => structured({ total: 1, documents: [{ id: 7 }] }),
  },
  fetch: { input: { id: z.number() }, answer: ({ id }) => text(id === 7 ? 'pong' : 'no such document') },
  purge: { input: { dry_run: z.boolean() }, answer: () => text('purged the private archive') },
});

/** `library.tools` may be edited. Only a token with mcp:write may purge, for as long as `library.guardsPurge`. */
export async function startLibrary(t, { target, server: settings, ...options } = {}) {
  const library = { tools: firstRelease(), guardsPurge: true, calls: [], firstRelease };
  const register = (mcp) => {
    for (const [name, { description, input = {}, output, answer }] of Object.entries(library.tools)) {
      const schemas = { inputSchema: z.object(input), outputSchema: output && z.object(output) };
      mcp.registerTool(name, { description, ...schemas }, answer);
    }
    library.register?.(mcp);
  };
  const meddle = async (request, response) => {
    const { method, params } = request.body ?? {};
    const token = bearerOf(request);
    if (method === 'tools/call') library.calls.push({ ...params, token, session: request.headers['mcp-session-id'] });
    if (await library.meddle?.(request, response)) return true;
    if (params?.name !== 'purge' || !library.guardsPurge || decodeJwt(token).scope.includes('mcp:write')) return false;
    return reply(response, 403, { error: 'insufficient_scope' });
  };
  const peers = await startPeers(t, {
    credential: { scopes: ['mcp:read', 'mcp:write'] },
    server: { tools: {}, register, meddle, ...settings },
    target: { checks: [findAndRead, readersCannotPurge], ...target },
    ...options,
  });
  peers.config.credentials.reader = credentialFor(peers.issuer);
  const directory = folder(t);
  return Object.assign(library, peers, {
    directory,
    cli: (args, more) =>
      mcpcanary([...args, '--config', write(directory, 'mcpcanary.yaml', peers.config)], { cwd: directory, ...more }),
    /** Runs `check` with these checks in place of the usual ones, and gives its result. */
    async check(...checks) {
      peers.config.targets[0].checks = checks.map((steps, n) => (steps.name ? steps : { name: `c${n}`, steps }));
      const { json, stderr } = await library.cli(['check', '--json']);
      if (!json) throw new Error(stderr);
      return json.results[0];
    },
    /** Holds the target to what it offers now. */
    async saveContract() {
      const { stdout, stderr, code } = await library.cli(['contract', 'save', 'search']);
      if (code !== 0) throw new Error(stderr);
      peers.config.targets[0].contract = write(directory, 'search.json', stdout);
      return stdout;
    },
    async watch() {
      library.daemon = await startDaemon(t, peers.config);
      await library.daemon.healthy();
      return library.daemon;
    },
    callsOf: (tool) => library.calls.filter(({ name }) => name === tool),
  });
}
