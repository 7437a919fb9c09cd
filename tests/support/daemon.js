import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { binary, folder, launch, mcpcanary, withFaults, write } from './processes.js';
import { onExit, until, usualLimit } from './wait.js';

/** The real binary, seen only as an operator sees it. */
export class Daemon {
  /** The log of the runs before this one. */
  earlierLog = '';
  /** A command to start it under, and its environment. */
  prefix = [];
  env = {};
  /** More arguments for `run`. */
  flags = [];

  constructor(t, config) {
    this.folder = folder(t);
    this.database = join(this.folder, 'mcpcanary.db');
    this.configure(config);
    onExit(t, async () => {
      if (process.env.MCPCANARY_SHOW_LOG) t.diagnostic(this.log);
      await this.stop();
    });
  }

  get log() {
    return this.earlierLog + (this.job?.stderr ?? '');
  }

  configure(config) {
    this.config = config;
    this.file = write(
      this.folder,
      'mcpcanary.yaml',
      typeof config === 'string' ? config : { listen: '127.0.0.1:0', ...config },
    );
  }

  async start() {
    const [command, ...args] = [...this.prefix, binary, 'run', ...this.flags, '--config', this.file];
    const job = (this.job = launch(command, args, { env: this.env }));
    [, this.url] = await until('the daemon to listen', () => {
      assert.equal(job.code, undefined, job.stderr);
      return /listens on (http:[^\s"]+)/.exec(job.stderr);
    });
    return this;
  }

  async stop(signal = 'SIGTERM') {
    if (!this.job) return;
    const { code, stderr } = await this.job.stop(signal);
    this.earlierLog += stderr;
    this.job = undefined;
    assert.doesNotMatch(stderr, /internal error|Sanitizer|runtime error/);
    if (signal === 'SIGTERM') assert.equal(code, 0, stderr);
  }

  async restart(signal) {
    await this.stop(signal);
    return this.start();
  }

  /** Loads faults.cpp into it. Gives a function that turns on the fault behind `variable`. */
  armFault(variable, env = {}) {
    const file = join(this.folder, variable);
    this.env = withFaults({ ...this.env, ...env, [variable]: file });
    return (on = true) => (on ? write(this.folder, variable, '') : rmSync(file));
  }

  async reload(config) {
    const reloads = () => this.log.split(/reloaded, with|reload failed/).length;
    const before = reloads();
    this.configure(config);
    this.job.child.kill('SIGHUP');
    await until('the reload', () => reloads() > before);
  }

  cli(args, options) {
    return mcpcanary([...args, '--config', this.file], options);
  }

  /** Starts `login`, and gives its job with the `address` to open. Its standard input stays open. */
  async login(t) {
    const job = launch(binary, ['login', '--no-browser', '--config', this.file], { input: null });
    onExit(t, () => job.stop());
    [job.address] = await until('the address to sign in at', () => {
      assert.equal(job.code, undefined, job.stderr);
      return /http\S+state=\S+(?=\n)/.exec(job.stderr);
    });
    return job;
  }

  /** The address of the page for customers. */
  get publicUrl() {
    return [...this.log.matchAll(/page for customers is at (http:\S+)/g)].at(-1)[1];
  }

  get(path) {
    return fetch(this.url + path, { signal: AbortSignal.timeout(60_000) });
  }

  async api(route) {
    const response = await this.get(`/api/v1/${route}`);
    assert.equal(response.status, 200);
    return response.json();
  }

  async metrics() {
    return (await this.get('/metrics')).text();
  }

  /** The values of the series whose labels include these. */
  async series(name, labels = {}) {
    const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
    return (await this.metrics())
      .split('\n')
      .filter((line) => line.split(/[{ ]/)[0] === `mcpcanary_${name}` && wanted.every((pair) => line.includes(pair)))
      .map((line) => Number(line.split(' ').at(-1)));
  }

  async metric(name, labels) {
    return (await this.series(name, labels))[0];
  }

  /** Waits until every series of a counter has grown by `count`. */
  async advance(name, count) {
    const before = await this.series(name);
    assert.notEqual(before.length, 0);
    const grown = async () => (await this.series(name)).every((now, at) => now >= before[at] + count);
    // The limit grows with the work, or a long wait would test the machine's speed.
    await this.until(`${count} more of ${name}`, grown, usualLimit + count * 3000);
  }

  probes(count) {
    return this.advance('probes_total', count);
  }

  polls(count) {
    return this.advance('jwks_fetches_total', count);
  }

  async incidents() {
    return (await this.api('incidents?limit=1000')).incidents;
  }

  async target(name) {
    return (await this.api('targets')).targets.find((target) => name === undefined || target.name === name);
  }

  /** Like `until`, but a failure shows the log. */
  until(what, probe, limit) {
    return until(what, probe, limit).catch((error) => {
      throw new Error(`${error.message}\n${this.log.slice(-6000)}`, { cause: error });
    });
  }

  healthy() {
    return this.until('every target to be up', async () =>
      (await this.api('targets')).targets.every(({ state }) => state === 'up'),
    );
  }

  key(kid, state) {
    return this.until(`key ${kid} to be ${state}`, async () =>
      (await this.api('keys')).keys.find((key) => key.kid === kid && key.state === state),
    );
  }

  /** Waits for an incident whose fields include these. */
  incident(fields) {
    const matches = (incident) => Object.entries(fields).every(([name, value]) => incident[name] === value);
    return this.until(`an incident with ${JSON.stringify(fields)}`, async () => (await this.incidents()).find(matches));
  }

  /** Waits for an open incident, and checks that it stays the only one, with the same cause. */
  async onlyIncident(cause, severity = 'critical') {
    await this.incident({ cause, severity, state: 'open' });
    await this.probes(4);
    const incidents = await this.incidents();
    assert.deepEqual(
      incidents.map((incident) => [incident.cause, incident.severity, incident.state]),
      [[cause, severity, 'open']],
      this.log,
    );
    assert.ok(incidents[0].summary && incidents[0].remedy && incidents[0].evidence.length > 0);
    return incidents[0];
  }

  /** Waits for the only incident to resolve, and checks that no other follows. */
  async recovery() {
    const incident = await this.incident({ state: 'resolved' });
    await this.healthy();
    await this.probes(3);
    assert.deepEqual(
      (await this.incidents()).map(({ id, state }) => [id, state]),
      [[incident.id, 'resolved']],
      this.log,
    );
    return incident;
  }

  /** Lets several probes run, and checks that there has never been an incident. */
  async quiet(probes = 5) {
    await this.probes(probes);
    assert.deepEqual(await this.incidents(), [], this.log);
  }
}

/** SQL that takes a database back to format 4. */
export const withoutFormat5 = ['maintenance_ms', 'lost_in_maintenance_ms', 'latency_counts', 'spells']
  .map((column) => `ALTER TABLE rollups DROP COLUMN ${column};`)
  .join(' ');

export const startDaemon = (t, config) => new Daemon(t, config).start();
