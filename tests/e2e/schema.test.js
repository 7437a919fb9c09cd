// `mcpcanary schema` agrees with `validate`, and the configuration page agrees with both.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { assertValid, examples, read, schema, schemaErrors, validate } from '../support/manual.js';
import { folder, mcpcanary, output, write } from '../support/processes.js';
import { startServer } from '../support/server.js';
import { suite } from '../support/world.js';

/** Every key under a part of the schema, as [name, schema]. */
function keysUnder(part) {
  if (typeof part !== 'object') return [];
  const own = Object.entries(part.properties ?? {});
  const inner = [...own.map(([, key]) => key), ...(part.anyOf ?? []), part.items, part.additionalProperties];
  return [...own, ...inner.flatMap(keysUnder)];
}

const target = (keys) => `targets: [{url: "https://mcp.example.com/mcp", ${keys}}]\n`;
const top = (keys) => `${keys}\n${target('')}`;
const credential = (keys) => top(`credentials: {a: {${keys}}}`);
const receiver = (keys) => top(`receivers: [{${keys}}]`);
const client = 'issuer: "https://auth.example.com", client_id: 007';

suite('the schema', () => {
  test('every configuration in the manual, and the packaged one, passes both validate and the schema', async (t) => {
    const own = examples.filter(({ file }) => !file).map(({ text }) => text);
    assert.ok(own.length >= 15);
    for (const text of [...own, read('packaging/config.yaml')]) await assertValid(t, text);
    await assertValid(t, read('packaging/config.yaml').replace(/^# (?=\w+:$| )/gm, ''));
  });

  test("the manual's files of teams and parts of files pass too, and so do its routes for Alertmanager", async (t) => {
    const named = (pattern) => examples.filter(({ file }) => pattern.test(file ?? '')).map(({ text }) => text);
    const [included, routes] = [named(/^teams|^The rest/), named(/^alertmanager/)];
    assert.ok(included.length >= 3 && routes.length >= 2);
    for (const text of included) {
      assert.equal(schemaErrors(text), null, text);
      const main = write(folder(t), 'main.yaml', { include: write(folder(t), 'team.yaml', text) });
      assert.deepEqual((await mcpcanary(['validate', '--no-secrets', '--json', '--config', main])).json.errors, []);
    }
    for (const text of [...routes, read('packaging/prometheus/alertmanager.yml')])
      await output('amtool', ['check-config', write(folder(t), 'alertmanager.yml', text)]);
  });

  test('it takes the other spellings that validate takes', async (t) => {
    for (const text of [
      target('keep_alive: Yes, tools_changed: off, expect_auth: "true", failure_threshold: "3", interval: 1h30m'),
      target('call: off, read: false, max_latency: off, traffic: false, expect_tools: search, labels: {n: 1}'),
      target('read: "file:///a", call: {tool: t, arguments: {deep: [{x: null}]}}, sign_in: {register: true}'),
      target('read: {uri: "file:///a", expect_text: 42}, sign_in: on, protocol: 2025-06-18, severity: {timeout: info}'),
      target('headers: {X-Tenant: acme, X-Key_file: key}, tls: null, expect_prompts: null'),
      top('reminder_interval: 0\ncredentials:\nreceivers:\ndefaults:'),
      top('maintenance: [{days: Monday, start: "02:30", duration: 1.5h, causes: timeout}]'),
      'x-base: &base {interval: 30s}\ntargets: [{<<: *base, url: "HTTPS://mcp.example.com"}]',
      credential(`${client}, client_secret_file: secret, algorithms: "RS256, ES256", secret_expires_at: 2030-01-01`),
      credential(`${client}, auth_method: none`),
      credential('type: refresh_token, issuer: "https://auth.example.com"'),
      credential('type: api_key, key_file: key, header: X-Key'),
      receiver('type: pagerduty, routing_key_file: key'),
      receiver('type: ntfy, url_file: url, topic: t, token: t'),
    ])
      await assertValid(t, text);
    const env = { URL: 'https://mcp.example.com', FLAG: 'true', COUNT: '3', WAIT: '5s', TYPE: 'bearer' };
    await assertValid(
      t,
      'credentials: {a: {type: "${TYPE}", token: t}}\n' +
        'targets: [{url: "${URL}", keep_alive: "${FLAG}", failure_threshold: "${COUNT}", interval: "${WAIT}"}]',
      env,
    );
  });

  test('it refuses the slips that validate refuses', async (t) => {
    for (const text of [
      'targets: [{name: a}]',
      'targets: {url: "https://mcp.example.com"}',
      'targets: [{url: mcp.example.com}]',
      target('intervall: 5s'),
      target('interval: 60'),
      target('interval: 5 minutes'),
      target('keep_alive: maybe'),
      target('failure_threshold: 0'),
      target('protocol: 2023-01-01'),
      target('call: {arguments: {}}'),
      target('severity: {timeuot: info}'),
      target('severity: {timeout: page}'),
      target('labels: {team: [a]}'),
      target('name: ""'),
      top('log_level: verbose'),
      top('defaults: {url: "https://mcp.example.com"}'),
      top('shard: {index: 0}'),
      top('maintenance: [{start: "02:00", duration: 1h, causes: [slow]}]'),
      credential('issuer: "https://auth.example.com", client_secret: s'),
      credential(`${client}, client_secret: s, token: t`),
      credential('type: bearer'),
      credential('type: bearer, token: t, mint_interval: 5m'),
      receiver('url: "https://hooks.example.com"'),
      receiver('type: slack'),
      receiver('type: slack, url: "https://hooks.example.com", routing_key: k'),
      receiver('type: email, url: "smtp://mail.example.com", from: a@example.com'),
    ]) {
      assert.equal((await validate(t, text)).valid, false, text);
      assert.notEqual(schemaErrors(text), null, text);
    }
  });

  test('it describes every key', () => {
    const keys = keysUnder(schema);
    assert.ok(keys.length > 200);
    assert.deepEqual(
      keys.filter(([, key]) => !key.description).map(([name]) => name),
      [],
    );
  });

  test('init points an editor to it, and writes what it takes', async (t) => {
    const { stdout } = await mcpcanary(['init', (await startServer(t)).url]);
    assert.match(stdout, /`mcpcanary schema > (\S+)`[^]*^# yaml-language-server: \$schema=\1$/m);
    await assertValid(t, stdout);
  });
});

suite('the configuration page', () => {
  const sections = Object.fromEntries(
    read('docs/configuration.md')
      .split(/^## /m)
      .map((text) => [text.split('\n')[0], text.replace(/```[^]*?```/g, '')]),
  );
  const { targets, credentials, defaults, severity, ...others } = schema.properties;
  const causes = Object.keys(severity.properties);
  const parts = {
    'Top level': Object.entries(schema.properties),
    Targets: [targets, defaults].flatMap(keysUnder),
    Credentials: keysUnder(credentials),
    'Keys on other pages': Object.values(others).flatMap(keysUnder),
  };
  const codeIn = (text) => [...text.matchAll(/`([^`]+)`/g)].map(([, code]) => code);
  const rowsOf = (text) =>
    [...text.matchAll(/^\| Key \|(.*)\n.*\n((?:\|.*\n)+)/gm)].flatMap(([, head, rows]) =>
      rows
        .trim()
        .split('\n')
        .map((row) => row.split('|'))
        .map((cells) => ({ names: codeIn(cells[1]), defaults: head.includes('Default') ? codeIn(cells[2]) : null })),
    );
  const units = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 };
  const plain = (value) => `${value}`.replace(/^(\d+)(ms|s|m|h|d)$/, (_, count, unit) => count * units[unit]);

  for (const [heading, keys] of Object.entries(parts)) {
    test(`"${heading}" names each key that the code reads, and no other, with the code's default`, () => {
      const text = sections[heading] + sections.Transport;
      const words = new Set(codeIn(text).flatMap((code) => code.split(/\W+/)));
      const named = (name) => words.has(name) || (name.endsWith('_file') && words.has(name.slice(0, -5)));
      assert.deepEqual(
        keys.map(([name]) => name).filter((name) => !named(name) && !causes.includes(name)),
        [],
      );

      const known = new Map(keys.toReversed());
      for (const { names, defaults } of rowsOf(sections[heading])) {
        for (const [at, name] of names.entries()) {
          assert.ok(known.has(name), name);
          const fallback = known.get(name).default;
          if (defaults && fallback !== undefined) assert.equal(plain(defaults[at]), plain(fallback), name);
        }
      }
    });
  }

  test('"Transport" names only keys that a target takes', () => {
    const names = rowsOf(sections.Transport).flatMap((row) => row.names.flatMap((name) => name.split('.')));
    assert.ok(names.length > 0);
    assert.deepEqual(
      names.filter((name) => !new Map(parts.Targets).has(name)),
      [],
    );
  });
});
