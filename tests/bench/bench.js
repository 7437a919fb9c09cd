// `./dev bench [PART...]`. docs/performance.md has the method and the figures.
import { cpus } from 'node:os';
import { join } from 'node:path';
import { binary, folder, output, run } from '../support/processes.js';
import { contracts } from './contracts.js';
import { cost, lists } from './cost.js';
import { crowd } from './crowd.js';
import { detection, hanging, largest, scale, tokens } from './fleet.js';
import { group, waits } from './paging.js';
import { page } from './page.js';
import { report, staged } from './stage.js';
import { bounds, storm } from './storm.js';

const history = () =>
  staged(async (t) => {
    const sizes = await output(join(binary, '../bench_history'), [join(folder(t), 'history.db')]);
    for (const [day, bytes] of sizes
      .trim()
      .split('\n')
      .map((line) => line.split(' '))) {
      report(`Database of 1,000 targets after ${day} days`, `${Math.round(bytes / 1e6)} MB`, '500 MB');
    }
  });

async function simulation() {
  const { code, stdout, stderr } = await run(join(binary, '../simulate'), [join(import.meta.dirname, 'one-day.txt')]);
  if (code !== 0) throw new Error(stdout + stderr);
  report('A simulated day of ten targets', /took (.*)\./.exec(stderr)[1], '10 s');
}

const parts = {
  cost,
  lists,
  contracts,
  detection,
  scale,
  tokens,
  largest,
  hanging,
  storm,
  group,
  waits,
  bounds,
  page,
  crowd,
  history,
  simulation,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts);
if (!chosen.every((name) => name in parts)) throw new Error(`the parts are: ${Object.keys(parts).join(', ')}`);
console.log(`${cpus().length} cores of ${cpus()[0].model}`);
for (const name of chosen) await parts[name]();
