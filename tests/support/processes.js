import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { onExit, until } from './wait.js';

export const root = resolve(import.meta.dirname, '../..');
export const binary = process.env.MCPCANARY_BINARY ?? join(root, 'build/mcpcanary');

/** The environment that preloads faults.cpp into the daemon. */
export const withFaults = (env) => ({
  LD_PRELOAD: join(binary, '../libfaults.so'),
  ASAN_OPTIONS: 'verify_asan_link_order=0',
  ...env,
});

export function folder(t) {
  const path = mkdtempSync(join(tmpdir(), 'mcpcanary-test-'));
  // A process that started before this folder was made may still write in it.
  onExit(t, () => rmSync(path, { recursive: true, force: true }), { last: true });
  return path;
}

export function write(directory, name, content) {
  const path = join(directory, name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content));
  return path;
}

export function launch(command, args, { env, input = '', ...options } = {}) {
  const PATH = `${process.env.PATH}:/usr/sbin`;
  const child = spawn(command, args, { env: { ...process.env, PATH, ...env }, ...options });
  const job = { child, stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (job[name] += text));
  child.stdin.on('error', () => {});
  if (input !== null) child.stdin.end(input);
  job.ended = once(child, 'close').then(([code]) => Object.assign(job, { code }));
  job.stop = (signal = 'SIGTERM') => {
    const lastResort = setTimeout(() => child.kill('SIGKILL'), 30_000);
    child.kill(signal);
    return job.ended.finally(() => clearTimeout(lastResort));
  };
  return job;
}

export const run = (command, args, options) => launch(command, args, options).ended;

/** Gives the output of a command that must succeed. */
export async function output(command, args, options) {
  const { code, stdout, stderr } = await run(command, args, options);
  if (code !== 0) throw new Error(`${command} ${args.join(' ')} exited with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

export async function mcpcanary(args, options) {
  const job = await run(binary, args, options);
  if (/Sanitizer|runtime error/.test(job.stderr)) throw new Error(job.stderr);
  return Object.assign(job, { json: args.includes('--json') && job.stdout ? JSON.parse(job.stdout) : undefined });
}

/** Starts a server for the length of a test, and waits until `ready` stops throwing and gives something truthy. */
export async function service(t, command, args, ready, options) {
  const job = launch(command, args, options);
  onExit(t, () => job.stop());
  await until(`${command} to start`, () => {
    if (job.code !== undefined) throw new Error(`${command} exited with ${job.code}:\n${job.stdout}${job.stderr}`);
    return ready().catch(() => false);
  });
  return job;
}
