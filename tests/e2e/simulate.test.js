// The simulator's command: its ranges, its saved scorecard, and that its checks can fail.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { binary, folder, run, write } from '../support/processes.js';

const simulate = (...args) => run(join(binary, '../simulate'), args);
const findings = (stdout, seed) => stdout.split('\n').filter((line) => line.startsWith(`seed ${seed}: `));

test('a range plays the same worlds as their seeds do alone, against a saved scorecard', async (t) => {
  const directory = folder(t);
  const file = join(directory, 'card.json');
  const range = await simulate('--from', '1', '3', '--list', '--save', file);
  assert.equal(range.code, 0, range.stdout);
  assert.match(range.stdout, /3 of 3 worlds passed/);
  const [, seed] = /^seed (\d+): /m.exec(range.stdout);
  assert.deepEqual(findings((await simulate('--seed', seed)).stdout, seed), findings(range.stdout, seed));

  const saved = JSON.parse(readFileSync(file, 'utf8'));
  const against = (change) => {
    const figures = { ...saved.figures, 'Outages missed': saved.figures['Outages missed'] + change };
    return simulate('--from', '1', '3', '--against', write(directory, 'other.json', { ...saved, figures }));
  };
  assert.equal((await against(1)).code, 0);
  const worse = await against(-1);
  assert.equal(worse.code, 1);
  assert.match(worse.stdout, /^WORSE Outages missed: /m);

  const otherRange = await simulate('3', '--against', file);
  assert.equal(otherRange.code, 2);
  assert.match(otherRange.stderr, /is not a scorecard of seed 0 to seed 2/);
});

test('bad arguments are refused before any world is played', async (t) => {
  const broken = write(folder(t), 'card.json', '{');
  for (const args of [
    ['0'],
    ['1', '2'],
    ['--from', '-1', '5'],
    ['--from', '5', broken],
    ['--seed', '1', '5'],
    ['--against', broken],
  ]) {
    const { code, stdout, stderr } = await simulate(...args);
    assert.deepEqual([code, stdout], [2, ''], args.join(' '));
    assert.notEqual(stderr, '');
  }
});

for (const [steps, failure] of [
  ['1m search fail 502\n10m end', /quiet: an incident that nothing calls for/],
  ['1m search fail 502\n1m expect http_error within=10s\n10m end', /alert_time: the alert came .* late/],
  ['1m search fail 502\n1m expect timeout within=5m\n10m end', /cause: timeout gave 0 incidents/],
  ['1m search fail 502 part=users\n10m end', /users: the scenario does not expect that search \(users\) fails all/],
  ['0s search set bans=true\n1m search fail wrong-audience\n10m end', /harm: a server banned the monitor/],
  ['1m auth publish B\n2m auth sign B for=users\n2m ask can-remove B\n40m end', /wrong_yes: can-remove said yes/],
  [
    '1m monitor target search labels.team=secret-of-main\n2m search fail 502\n9m end',
    /secrets: a request to pager has/,
  ],
  ['1m monitor target search labels.team=secret-of-main\n2m search fail 502\n9m end', /secrets: the database has/],
  ['1m search fail slowly', /line 5.*no way to fail called slowly/],
  ['1m search fail 502 share=0.5', /0\.5 is no share such as 2\.5%/],
  ['1m search fail 502 part=jwk', /jwk is none of jwks, /],
]) {
  test(`a scenario fails with ${failure.source}`, async (t) => {
    const world = [
      'issuer auth lifetime=10m',
      'server search trusts=auth',
      'credential main from=auth grace_period=10m',
      'target search credential=main',
    ];
    const { code, stdout } = await simulate(write(folder(t), 'world.txt', [...world, steps].join('\n')));
    assert.equal(code, 1);
    assert.match(stdout, failure);
  });
}
