// Checks that each source file compiles without its neighbours. Usage: alone.js BUILD_FOLDER LEAST_FILES CLANG_SCAN_DEPS
// Headers are nearly all of the work, so a file gets some of those that it includes precompiled.
import { exec } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { resolve } from 'node:path';
import { promisify } from 'node:util';

const [folder, leastFiles, scanner] = process.argv.slice(2);
const database = `${folder}/compile_commands.json`;
const run = promisify(exec);
const slowHeaders = [
  'base/time.hpp',
  'base/async.hpp',
  'base/json.hpp',
  'diagnosis/incident.hpp',
  'diagnosis/correlator/state.hpp',
  'config/settings.hpp',
  'probes/http/client.hpp',
  'daemon/engine/status.hpp',
  'spdlog/spdlog.h',
  'gmock/gmock.h',
];
/** Precompiling costs about as much as it saves for this many files. */
const leastSharers = 4;
const precompiled = new Map();

/** @returns {Promise<{file: string, compiler: string, headers: string[]}[]>} Each file, with the slow headers that it includes. */
async function sourceFiles() {
  const rules = (await run(`${scanner} -compilation-database '${database}'`, { maxBuffer: 1e9 })).stdout.split(
    /\n(?=\S)/,
  );
  return JSON.parse(readFileSync(database, 'utf8')).map(({ command, file }) => {
    const [compiler, object] = command.split(/ -o | -c /);
    const included = rules.find((rule) => rule.startsWith(`${object}:`));
    return { file, compiler, headers: slowHeaders.filter((header) => included.includes(`/${header}`)) };
  });
}

const keyOf = ({ compiler, headers }) => [compiler, ...headers].join();

/** @returns {string[]} The most of this file's headers that enough files share. */
function sharedHeaders(source, all) {
  const fits = ({ compiler, headers }) =>
    compiler === source.compiler && headers.every((header) => source.headers.includes(header));
  const common = (set) => all.filter((other) => keyOf(other) === keyOf(set)).length >= leastSharers;
  const sets = all.filter((set) => fits(set) && common(set)).map(({ headers }) => headers);
  return sets.sort((a, b) => b.length - a.length)[0] ?? [];
}

/** @returns {Promise<string>} The flag that loads these headers. */
async function precompile(compiler, headers, name) {
  writeFileSync(`${name}.hpp`, headers.map((header) => `#include <${header}>\n`).join(''));
  await run(`${compiler} -fpch-instantiate-templates -x c++-header '${name}.hpp' -o '${name}.pch'`);
  return `-include-pch '${name}.pch'`;
}

async function check({ compiler, file }, headers) {
  const key = keyOf({ compiler, headers });
  if (headers.length > 0 && !precompiled.has(key))
    precompiled.set(key, precompile(compiler, headers, resolve(folder, `headers-${precompiled.size}`)));
  await run(`${compiler} ${(await precompiled.get(key)) ?? ''} -fsyntax-only '${file}'`);
}

const all = await sourceFiles();
if (all.length < Number(leastFiles)) throw new Error('A source file would be left out.');
const waiting = [...all];

async function work() {
  while (waiting.length > 0) {
    const source = waiting.pop();
    await check(source, sharedHeaders(source, all)).catch((error) => {
      console.error(error.stderr);
      process.exitCode = 1;
    });
  }
}
await Promise.all(Array.from({ length: availableParallelism() }, work));
