// `contract diff` on large lists, and on a schema that is built to explode.
import { realisticTools } from '../support/fleet.js';
import { folder, mcpcanary, write } from '../support/processes.js';
import { explodingSchema } from '../support/schemas.js';
import { report, staged } from './stage.js';

export function contracts() {
  return staged(async (t) => {
    const directory = folder(t);
    const time = async (what, before, after, expectedCode) => {
      const files = [before, after].map((tools, n) =>
        write(directory, `${n}.json`, JSON.stringify({ tools }, null, 2)),
      );
      const started = performance.now();
      const { code, stderr } = await mcpcanary(['contract', 'diff', ...files]);
      if (code !== expectedCode) throw new Error(`${what}: it exited with ${code}: ${stderr}`);
      report(`contract diff, ${what}`, `${Math.round(performance.now() - started)} ms`, '1 s');
    };
    const changed = (every) =>
      realisticTools(2000).map((tool, n) => {
        if (n % every !== 0) return tool;
        tool.inputSchema.required.push('field_2');
        tool.inputSchema.properties.field_3.enum.push('c');
        return { ...tool, description: tool.description.replace('reads', 'lists') };
      });
    await time('2,000 tools that are the same', realisticTools(2000), realisticTools(2000), 0);
    await time('2,000 tools, of which 20 have changed', realisticTools(2000), changed(100), 1);
    await time('2,000 tools that have all changed', realisticTools(2000), changed(1), 1);
    const exploding = (type) => [{ name: 'bomb', inputSchema: explodingSchema(type) }];
    await time('refusing a schema that explodes', exploding('string'), exploding('number'), 2);
  });
}
