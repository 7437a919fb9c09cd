// The manual's examples, and what it takes to check a configuration with the schema and with `validate`.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv';
import { parse } from 'yaml';
import { newKeyPair } from './key_pair.js';
import { folder, mcpcanary, root, write } from './processes.js';

export const read = (file) => readFileSync(join(root, file), 'utf8');
export const pages = [
  'README.md',
  'CHANGELOG.md',
  ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`),
].filter((name) => name.endsWith('.md'));

/** Every YAML block. One that is not mcpcanary's own configuration starts with a comment that names its `file`. */
export const examples = pages.flatMap((page) =>
  [...read(page).matchAll(/```yaml\n([^]*?)```/g)].map(([, text]) => ({
    page,
    text,
    file: /^# (values\.yaml|compose\.yaml|prometheus\.yml|alertmanager\.yml|teams\/\S+|The rest|\.github\/\S+|\.gitlab-ci\.yml)/.exec(
      text,
    )?.[1],
  })),
);

export const schema = JSON.parse((await mcpcanary(['schema'])).stdout);
const conforms = new Ajv({ strict: true, strictRequired: false, allowUnionTypes: true }).compile(schema);

/** Gives null if the schema takes the text. */
export const schemaErrors = (text) => (conforms(parse(text, { merge: true })) ? null : JSON.stringify(conforms.errors));

const privateKey = newKeyPair('ec', { namedCurve: 'P-256' }).privateKey.export({
  format: 'pem',
  type: 'pkcs8',
});

function sampleFor(name) {
  if (/url/i.test(name)) return 'https://hooks.example.com/a';
  return /private_key/.test(name) ? privateKey : `a-made-up-secret-for-${name}`;
}

/** Runs `validate` on the text, after making the files and variables that it names. Absolute paths move to a folder. */
export async function validate(t, text, env = {}) {
  const directory = folder(t);
  const moved = text.replace(/(\w+_file)"?: *"?([^\s,}"]+)/g, (whole, key, path) => {
    const inside = path.replace(/^\//, '');
    const expanded = inside.replace(/\$\{(\w+)\}/g, (_, name) => env[name]);
    write(directory, expanded, sampleFor(key));
    return whole.replace(path, inside);
  });
  for (const [, path] of text.matchAll(/^ +contract: (\S+)/gm)) {
    write(directory, path, { tools: [] });
  }
  const variables = [...text.matchAll(/\$\{(\w+)\}/g)].map(([, name]) => [name, sampleFor(name)]);
  const file = write(directory, 'mcpcanary.yaml', moved);
  return (
    await mcpcanary(['validate', '--json', '--config', file], { env: { ...Object.fromEntries(variables), ...env } })
  ).json;
}

export async function assertValid(t, text, env) {
  const result = await validate(t, text, env);
  assert.deepEqual(result.errors, [], text);
  assert.equal(schemaErrors(text), null, text);
  return result;
}
