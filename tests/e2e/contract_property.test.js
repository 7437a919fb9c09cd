// `contract diff` against Ajv, which shares no code with it. $CONTRACT_SEEDS tries more seeds.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import Ajv from 'ajv/dist/2020.js';
import { folder, mcpcanary, write } from '../support/processes.js';
import { Dice } from '../support/schemas.js';

const seeds = Number(process.env.CONTRACT_SEEDS ?? 1);
const changesForEachSeed = 800;
const valuesForEachChange = 150;

/** Gives the gravest kind of change that `diff` finds in each pair of schemas. */
async function verdicts(t, member, pairs) {
  const directory = folder(t);
  const files = [0, 1].map((side) =>
    write(
      directory,
      `${side}.json`,
      pairs.map((pair, n) => ({ name: String(n), [member]: pair[side] })),
    ),
  );
  const { json } = await mcpcanary(['contract', 'diff', ...files, '--json']);
  assert.equal(json.problem, null);
  return pairs.map((_, n) => json.changes.find(({ name }) => name === String(n))?.kind ?? 'same');
}

// Clients ignore the members of a result that they do not know, so no output is closed.
for (const [member, promise, closed] of [
  ['inputSchema', 'the new schema accepts the arguments that the old one does', true],
  ['outputSchema', 'the old schema accepts the results that the new one does', false],
]) {
  test(`when a change of an ${member} is called compatible, ${promise}`, async (t) => {
    const counts = { same: 0, wording: 0, compatible: 0, undecided: 0, breaking: 0, values: 0, shownBreaking: 0 };
    for (let seed = 1; seed <= seeds; seed++) {
      const dice = new Dice(seed, { closed });
      // Without allErrors, Ajv lets an empty list pass `contains` if there is a `prefixItems` too.
      const ajv = new Ajv({ allErrors: true, strict: false, validateSchema: false, code: { optimize: false } });
      const pairs = Array.from({ length: changesForEachSeed }, () => dice.root()).map((one) => [
        one,
        dice.changed(one),
      ]);
      for (const [n, verdict] of (await verdicts(t, member, pairs)).entries()) {
        counts[verdict]++;
        if (verdict === 'same' || verdict === 'undecided') continue;
        const [source, target] = closed ? pairs[n] : pairs[n].toReversed();
        const values = Array.from({ length: valuesForEachChange }, () => dice.value(source, source));
        const accepted = values.filter((value) => ajv.compile(source)(value));
        const lost = accepted.filter((value) => !ajv.compile(target)(value));
        counts.shownBreaking += lost.length > 0;
        if (verdict === 'breaking') continue;
        counts.values += accepted.length;
        assert.deepEqual(lost.slice(0, 1), [], `seed ${seed}: ${JSON.stringify([lost[0], ...pairs[n]])}`);
      }
    }
    t.diagnostic(JSON.stringify(counts));
    // A diff that called nothing compatible would pass, and so would values that no change can break.
    const all = seeds * changesForEachSeed;
    assert.ok(counts.compatible > all / 4 && counts.undecided < all / 5, JSON.stringify(counts));
    assert.ok(counts.values > 10 * all && counts.shownBreaking > all / 20, JSON.stringify(counts));
  });
}
