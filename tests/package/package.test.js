import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { folder, output, root, run } from '../support/processes.js';

const debs = readdirSync(join(root, 'build')).filter((name) => /^mcpcanary_\d+\.\d+\.\d+_\w+\.deb$/.test(name));
const deb = join(root, 'build', debs[0]);

async function unpack(t) {
  const directory = folder(t);
  await output('dpkg-deb', ['--extract', deb, directory]);
  return directory;
}

test('lintian finds no error', async () => {
  const { code, stdout } = await run('lintian', ['--fail-on', 'error', deb]);
  assert.equal(code, 0, stdout);
});

test('it holds the manual, the rules and the dashboard', async (t) => {
  const directory = await unpack(t);
  assert.deepEqual(readdirSync(join(directory, 'usr/share/mcpcanary/prometheus')), [
    'alertmanager.yml',
    'health.rules.yml',
    'incidents.rules.yml',
    'objective.rules.yml',
    'regions.rules.yml',
  ]);
  for (const file of ['mcpcanary/grafana/dashboard.json', 'man/man1/mcpcanary.1.gz', 'doc/mcpcanary/docs/causes.md']) {
    assert.ok(readFileSync(join(directory, 'usr/share', file)).length > 0);
  }
});

test('it holds the schema and the completion script that its binary prints', async (t) => {
  const cwd = await unpack(t);
  const files = { schema: 'mcpcanary/mcpcanary.schema.json', completion: 'bash-completion/completions/mcpcanary' };
  for (const [command, file] of Object.entries(files))
    assert.equal(
      readFileSync(join(cwd, 'usr/share', file), 'utf8'),
      await output('usr/bin/mcpcanary', [command], { cwd }),
    );
  await output('shellcheck', ['--shell=bash', join(cwd, 'usr/share', files.completion)]);
});

test('its binary takes its configuration, and runs the demo outside the checkout', async (t) => {
  const cwd = await unpack(t);
  assert.match(
    await output('usr/bin/mcpcanary', ['validate', '--config', 'etc/mcpcanary/config.yaml'], { cwd }),
    /is valid/,
  );
  assert.match(await output('usr/bin/mcpcanary', ['demo'], { cwd }), /got all three right/);
});

test('systemd rates its unit 2.0 or lower', async (t) => {
  const unit = join(await unpack(t), 'usr/lib/systemd/system/mcpcanary.service');
  const report = await output('systemd-analyze', ['security', '--offline=true', unit]);
  assert.ok(Number(/exposure level for mcpcanary\.service: ([\d.]+)/.exec(report)[1]) <= 2, report);
});
