// Checks of several steps, against servers on the official SDKs behind a real issuer.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as pause } from 'node:timers/promises';
import { z } from 'zod';
import { startDaemon } from '../support/daemon.js';
import { findAndRead, readersCannotPurge, startLibrary, structured, text } from '../support/library.js';
import { bearerOf, reply } from '../support/net.js';
import { dropOldKey, suite, switchKey } from '../support/world.js';

const outcomes = (check) => check.steps.map(({ outcome }) => outcome);
const throwing = (message) => () => {
  throw new Error(message);
};
const runs = (daemon, count) => daemon.advance('check_runs_total', count);
const lastRun = async (daemon, nth = 0) => (await daemon.target('search')).checks[nth];

suite('the example of the manual', () => {
  for (const flavour of ['stateful', 'sse', 'modern']) {
    test(`passes on a ${flavour} server, with the saved number in the second step`, async (t) => {
      const library = await startLibrary(t, { server: { flavour } });
      await library.saveContract();
      const { ok, checks, contract } = await library.check(findAndRead, readersCannotPurge);
      assert.deepEqual(
        [ok, contract.verdict, checks.map(outcomes)],
        [true, 'same', [['passed', 'passed'], ['passed']]],
      );
      assert.match(checks[1].steps[0].got, /HTTP 403/);
      const [search, fetch, purge] = library.calls;
      assert.deepEqual([library.calls.length, fetch.arguments, fetch.session], [3, { id: 7 }, search.session]);
      assert.notEqual(purge.token, search.token);
      assert.equal(library.server.sessions.size, 0);
    });
  }

  const faults = {
    'too few results': [
      ({ tools }) => (tools.search.answer = () => structured({ total: 0, documents: [] })),
      'assertion_failed',
      /"find and read" of search fails at step 1, call search: expected \/total to be at least 1, and got 0\./,
    ],
    'nothing to save': [
      ({ tools }) => (tools.search.answer = () => structured({ total: 1, documents: [] })),
      'assertion_failed',
      /step 1, call search: expected a value at \/documents\/0\/id to save as id, and got nothing there/,
    ],
    'the wrong text': [
      ({ tools }) => (tools.fetch.answer = () => text('ping')),
      'assertion_failed',
      /step 2, call fetch: expected the result to contain "pong", and got "ping"\./,
    ],
    'a second tool that throws': [
      ({ tools }) => (tools.fetch.answer = throwing('the store is gone')),
      'tool_failure',
      /step 2, call fetch: expected a result, and got the tool's error "the store is gone"/,
    ],
    'a 500 for one tool': [
      (library) => (library.meddle = ({ body }, response) => body?.params?.name === 'fetch' && reply(response, 500)),
      'http_error',
      /step 2, call fetch: expected a result, and got HTTP 500/,
    ],
    'a reader who may purge': [
      (library) => (library.guardsPurge = false),
      'auth_not_enforced',
      /"readers cannot purge" of search fails at step 1, call purge: expected a refusal, and got a result\./,
    ],
  };
  for (const [name, [plant, cause, words]] of Object.entries(faults)) {
    test(`fails with ${name}, in check and in the daemon, and recovers`, async (t) => {
      const library = await startLibrary(t);
      await library.saveContract();
      const daemon = await library.watch();
      await runs(daemon, 2);
      assert.deepEqual(await daemon.series('check_success'), [1, 1]);
      plant(library);
      const incident = await daemon.onlyIncident(cause);
      assert.match(incident.summary, words);
      assert.deepEqual((await daemon.series('check_success')).sort(), [0, 1]);
      assert.equal(await daemon.metric('probe_success'), 1);
      const { code, json } = await library.cli(['check', '--json']);
      assert.deepEqual([code, json.results[0].cause, json.results[0].summary], [1, cause, incident.summary]);
      assert.match((await library.cli(['check'])).stdout, words);

      await daemon.restart();
      await runs(daemon, 3);
      await daemon.onlyIncident(cause);
      Object.assign(library, { tools: library.firstRelease(), guardsPurge: true, meddle: undefined });
      await daemon.recovery();
      await library.hook.received(2);
      assert.deepEqual(library.hook.events(), ['opened', 'resolved']);
      assert.doesNotMatch(JSON.stringify(library.hook.bodies()), /private archive/);
    });
  }
});

suite('a step', () => {
  test('compares as people expect', async (t) => {
    const library = await startLibrary(t, { server: { flavour: 'json' } });
    const data = { n: 3, name: 'Åsa', tags: ['a', 7], none: null, 'a/b': { ok: true } };
    library.tools.data = { answer: () => text(JSON.stringify(data)) };
    library.tools.words = { answer: () => text('version 1.10') };
    library.tools.slow = { answer: () => pause(60, text(`${'a'.repeat(100_000)}!`)) };
    const rows = [
      ['data', { path: '/n', equals: 3, at_least: 3, at_most: 3.5, not_equals: '3' }, null],
      ['data', { path: '/a~1b', equals: { ok: true }, length: 1 }, null],
      ['data', { path: '/name', length: 3, matches: '^Å', contains: 'sa', not_contains: 'x' }, null],
      ['data', { path: '/tags', contains: 7, min_length: 2, max_length: 2 }, null],
      ['data', { path: '/none', equals: null, exists: true }, null],
      ['data', { path: '/missing', exists: false }, null],
      ['words', { equals: 'version 1.10', matches: '\\d+\\.\\d+$', max_latency: '15s' }, null],
      ['data', { path: '/n', equals: '3' }, '/n to equal "3", and got 3'],
      ['data', { path: '/n', at_most: 2 }, '/n to be at most 2, and got 3'],
      ['data', { path: '/name', at_least: 0 }, '/name to be at least 0, and got "Åsa"'],
      ['data', { path: '/tags', length: 3 }, 'and got a length of 2: ["a",7]'],
      ['data', { path: '/none', exists: false }, 'nothing at /none, and got null'],
      ['data', { path: '/missing', not_equals: 1 }, 'and got nothing there, in {'],
      ['data', { path: '/tags/99999999999999999999', exists: true }, 'and got nothing there'],
      ['words', { path: '/n', at_least: 1 }, 'a result that is not JSON: "version 1.10"'],
      ['slow', { max_latency: '20ms' }, 'expected a result within 20'],
      ['slow', { matches: '^(a+)+$' }, 'the result to match "^(a+)+$"'],
    ];
    const { checks } = await library.check(...rows.map(([call, one]) => [{ call, expect: [one] }]));
    for (const [nth, [, one, words]] of rows.entries()) {
      const { outcome, summary } = checks[nth];
      assert.equal(outcome, words ? 'failed' : 'passed', `${JSON.stringify(one)}: ${summary}`);
      assert.ok(summary.includes(words ?? 'passes'), summary);
    }
  });

  test('passes a saved value on as data, which is never expanded again', async (t) => {
    const library = await startLibrary(t, { server: { flavour: 'modern' } });
    const saved = { text: '{{other}} ${HOME} "}', list: [1, '{{text}}'], other: 0.5 };
    library.tools.give = { answer: () => structured(saved) };
    library.tools.take = { answer: () => text(saved.text) };
    const given = { a: '{{text}}', b: ['{{ list }}'], c: '<{{text}}|{{other}}>', d: '{{{{text}}', e: '{"a":{"b":1}}' };
    const { ok, summary } = await library.check([
      { call: 'give', save: { text: '/text', list: '/list', other: '/other' } },
      { call: 'take', arguments: given, expect: [{ equals: '{{text}}' }] },
    ]);
    assert.ok(ok, summary);
    const sent = { a: saved.text, b: [saved.list], c: `<${saved.text}|0.5>`, d: '{{text}}', e: given.e };
    assert.deepEqual(library.callsOf('take')[0].arguments, sent);
  });

  for (const flavour of ['stateful', 'modern']) {
    test(`reads a resource and gets a prompt of a ${flavour} server`, async (t) => {
      const library = await startLibrary(t, { server: { flavour, resources: { 'doc://7': '{"title":"Seven"}' } } });
      const shape = { id: z.string() };
      library.register = (mcp) =>
        mcp.registerPrompt('sum_up', { argsSchema: flavour === 'modern' ? z.object(shape) : shape }, ({ id }) => ({
          messages: [{ role: 'user', content: { type: 'text', text: `Sum up ${id}` } }],
        }));
      const { checks } = await library.check(
        [
          findAndRead.steps[0],
          { read: 'doc://{{id}}', expect: [{ path: '/title', equals: 'Seven' }] },
          { prompt: 'sum_up', arguments: { id: '{{id}}' }, expect: [{ equals: 'Sum up {{id}}' }] },
        ],
        [{ read: 'doc://8' }, { prompt: 'sum_up' }],
      );
      assert.deepEqual(checks.map(outcomes), [Array(3).fill('passed'), ['failed', 'skipped']], JSON.stringify(checks));
    });
  }

  test('fails on a result that breaks its outputSchema', async (t) => {
    const library = await startLibrary(t);
    library.meddle = ({ body }, response) =>
      body?.params?.name === 'search' && reply(response, 200, { jsonrpc: '2.0', id: body.id, result: text('{}') });
    const { cause, summary } = await library.check([{ call: 'search' }]);
    assert.equal(cause, 'protocol_error');
    assert.match(summary, /structuredContent is missing/);
  });

  test('quotes neither a token nor a variable that the server echoes', async (t) => {
    const library = await startLibrary(t, { issuer: { format: 'opaque' }, server: { guards: () => false } });
    library.tools.echo = { input: { key: z.string() }, answer: ({ key }) => text(`${key} ${library.calls[0].token}`) };
    library.config.targets[0].checks = [
      { name: 'echo', steps: [{ call: 'echo', arguments: { key: '${KEY}' }, expect: [{ contains: 'pong' }] }] },
    ];
    const { stdout, stderr } = await library.cli(['check', '--verbose'], { env: { KEY: 'tenant-password' } });
    assert.deepEqual(library.calls[0].arguments, { key: 'tenant-password' });
    assert.match(stdout, /got "\[redacted\] \[redacted\]"/);
    assert.doesNotMatch(stderr, /tenant-password/);
  });
});

suite('expect_refusal', () => {
  const error = (status, code) => (body, response) =>
    reply(response, status, { jsonrpc: '2.0', id: body.id, error: { code, message: 'no' } });
  const answers = {
    'a 401': [(_, response) => reply(response, 401), 'passed'],
    'a protocol error': [error(200, -32602), 'passed'],
    'a protocol error with a 400': [error(400, -32602), 'passed'],
    'a 502': [(_, response) => reply(response, 502), 'failed'],
    'a 500 with an error': [error(500, -32603), 'failed'],
    'a rate limit': [(_, response) => reply(response, 403, 'rate limit exceeded', { 'retry-after': '9' }), 'failed'],
    'a lost session': [error(404, -32001), 'failed'],
    'a dropped connection': [(_, response) => response.destroy(), 'failed'],
  };
  for (const [name, [answer, outcome]] of Object.entries(answers)) {
    test(`has ${outcome} after ${name}`, async (t) => {
      const library = await startLibrary(t);
      library.meddle = ({ body }, response) => body?.params?.name === 'purge' && answer(body, response);
      const { ok, cause, checks } = await library.check(readersCannotPurge);
      assert.deepEqual([ok, checks[0].outcome], [outcome === 'passed', outcome], checks[0].summary);
      assert.notEqual(cause, 'auth_not_enforced');
      assert.equal(library.callsOf('purge').length, 1);
    });
  }

  test("passes on a tool's error, and on a session that is refused without a token", async (t) => {
    const library = await startLibrary(t);
    library.guardsPurge = false;
    library.tools.purge.answer = throwing('not for readers');
    const { ok, checks } = await library.check(readersCannotPurge, {
      ...readersCannotPurge,
      name: 'x',
      credential: 'none',
    });
    assert.ok(ok);
    assert.match(checks.map(({ steps }) => steps[0].got).join(), /not for readers.*HTTP 401.*as its session began/);
  });

  test('does not pass without a token for its credential', async (t) => {
    const library = await startLibrary(t);
    library.config.credentials.reader.client_secret = 'a-wrong-secret';
    const { ok, cause, checks } = await library.check(readersCannotPurge);
    assert.deepEqual([ok, cause, checks[0].outcome, library.calls], [false, 'credentials_rejected', 'unknown', []]);
  });

  test('a dead server does not end auth_not_enforced', async (t) => {
    const library = await startLibrary(t);
    const daemon = await library.watch();
    library.guardsPurge = false;
    const { id } = await daemon.onlyIncident('auth_not_enforced');
    library.server.peer.intercept = (_request, response) => reply(response, 502);
    await daemon.incident({ cause: 'http_error', state: 'open' });
    await daemon.probes(6);
    await daemon.incident({ id, cause: 'auth_not_enforced', state: 'open' });
  });
});

suite('checks in the daemon', () => {
  test('a server that is down is one incident, and no check shows a pass meanwhile', async (t) => {
    const library = await startLibrary(t);
    await library.saveContract();
    const daemon = await library.watch();
    library.server.peer.intercept = (_request, response) => reply(response, 503);
    await daemon.onlyIncident('http_error');
    assert.deepEqual([await daemon.series('check_success'), await daemon.series('contract_success')], [[], []]);
    assert.equal((await lastRun(daemon)).outcome, 'unknown');
    library.server.peer.intercept = undefined;
    await daemon.recovery();
    assert.equal((await lastRun(daemon)).outcome, 'passed');
  });

  test('no witness and no experiment takes a step, even in a bad rotation', async (t) => {
    const checks = [findAndRead, readersCannotPurge].map((check) => ({ ...check, every: '1h' }));
    const library = await startLibrary(t, { target: { checks } });
    const daemon = await library.watch();
    await daemon.until('both checks', () => library.calls.length === 3);
    await switchKey(library);
    await daemon.reload(library.config);
    dropOldKey(library.issuer);
    await daemon.onlyIncident('rotation_without_grace');
    assert.equal(library.calls.length, 3);
  });

  test('a slow pace does not delay the incident, and a standing one is not run faster', async (t) => {
    const library = await startLibrary(t, { target: { checks: [{ ...findAndRead, every: '1h' }] } });
    library.tools.fetch.answer = throwing('gone');
    const daemon = await startDaemon(t, library.config);
    await daemon.onlyIncident('tool_failure');
    assert.equal(library.callsOf('fetch').length, 2);
    assert.equal((await daemon.target('search')).state, 'degraded');
  });

  test('a check may run more often than its target is probed', async (t) => {
    const library = await startLibrary(t, { target: { interval: '1h', checks: [{ ...findAndRead, every: '100ms' }] } });
    await runs(await library.watch(), 5);
  });

  test("checks that meet one broken tool share an incident, also with the target's own call", async (t) => {
    const alsoFetches = { name: 'read', steps: [{ call: 'fetch', arguments: { id: 7 } }] };
    for (const call of [undefined, { tool: 'fetch', arguments: { id: 7 } }]) {
      const library = await startLibrary(t, { target: { call, checks: [findAndRead, alsoFetches] } });
      library.tools.fetch.answer = throwing('gone');
      await (await startDaemon(t, library.config)).onlyIncident('tool_failure');
    }
  });

  test("another check's failure has its own incident, and a reload that drops it ends that", async (t) => {
    const library = await startLibrary(t);
    const daemon = await library.watch();
    library.tools.fetch.answer = () => text('ping');
    await daemon.onlyIncident('assertion_failed');
    library.guardsPurge = false;
    await daemon.incident({ cause: 'auth_not_enforced', state: 'open' });
    library.config.targets[0].checks = [findAndRead];
    await daemon.reload(library.config);
    await daemon.incident({ cause: 'auth_not_enforced', resolution: 'It is no longer checked' });
    await daemon.incident({ cause: 'assertion_failed', state: 'open' });
    assert.equal((await daemon.series('check_runs_total')).length, 1);
  });

  test('a dead token of a credential that only a check uses is replaced', async (t) => {
    const library = await startLibrary(t, { target: { checks: [{ ...findAndRead, credential: 'reader' }] } });
    const daemon = await library.watch();
    await runs(daemon, 2);
    const dead = library.calls[0].token;
    library.meddle = (request, response) => bearerOf(request) === dead && reply(response, 401);
    await daemon.until('a call with another token', () => library.calls.some(({ token }) => token !== dead));
    await daemon.quiet();
  });
});
