// Customers reload the public page 2,000 times a second during an outage, while the daemon probes 1,000 targets.
import { readFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { freeAddress } from '../support/net.js';
import { cpuSeconds, manyTargets, peakOf, report, staged, startFastServer, startMeasured } from './stage.js';

const [perSecond, seconds, intervalSeconds] = [2000, 40, 5];
const p99 = (values) => values.toSorted((one, other) => one - other)[Math.floor(values.length * 0.99)];

/** Sends by the clock and not by the replies, as a crowd does. Gives each good reply's time. */
async function reloadAgainAndAgain(url) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 200, scheduling: 'fifo' });
  const paths = ['/', '/', '/status.json', '/badge/service-0.svg'];
  const one = (path) =>
    new Promise((resolve) => {
      const asked = performance.now();
      const done = (reply) => resolve(reply.statusCode === 200 ? performance.now() - asked : undefined);
      http.get(url + path, { agent }, (reply) => reply.resume().on('end', () => done(reply))).on('error', done);
    });
  const replies = [];
  for (const began = performance.now(); replies.length < perSecond * seconds; await pause(2)) {
    const due = Math.min(((performance.now() - began) / 1000) * perSecond, perSecond * seconds);
    while (replies.length < due) replies.push(one(paths[replies.length % paths.length]));
  }
  const times = await Promise.all(replies);
  agent.destroy();
  return times.filter((time) => time !== undefined);
}

/** By the server's own log: how far each probe was from one interval after the last of its target. */
function lagsBetween(server, from, to) {
  const last = new Map();
  const lags = [];
  for (const line of readFileSync(join(server.state, 'starts.log'), 'utf8').trim().split('\n')) {
    const [time, target] = line.split(' ');
    const at = Number(time) * 1000;
    if (at >= from && at < to && last.has(target)) lags.push(Math.abs(at - last.get(target) - intervalSeconds * 1000));
    last.set(target, at);
  }
  return lags;
}

export function crowd() {
  return staged(async (t) => {
    const server = await startFastServer(t, { log: true });
    const targets = manyTargets(1000, `${server.http}/mcp`, { protocol: '2026-07-28' });
    targets[0].url = `http://${await freeAddress()}/mcp`;
    for (const [nth, target] of targets.slice(0, 10).entries()) target.public = `Service ${nth}`;
    const daemon = await startMeasured(t, {
      defaults: { interval: `${intervalSeconds}s` },
      public: { listen: '127.0.0.1:0' },
      targets,
    });
    await daemon.incident({ state: 'open' });
    await daemon.probes(3);
    const quietFrom = Date.now();
    await daemon.probes(4);
    const [from, cpu] = [Date.now(), cpuSeconds(daemon.pid)];
    const times = await reloadAgainAndAgain(daemon.publicUrl);
    const to = Date.now();
    const lagOf = (lags) => `${p99(lags).toFixed(0)} ms in ${lags.length} probes`;
    report(
      'A crowd at the public page: good replies a second',
      (times.length / ((to - from) / 1000)).toFixed(0),
      perSecond,
    );
    report('  failed requests', perSecond * seconds - times.length, '0');
    report('  p99 of a reply', `${p99(times).toFixed(1)} ms`);
    report('  p99 start lag of probes, before the crowd', lagOf(lagsBetween(server, quietFrom, from)));
    report('  p99 start lag of probes, in the crowd', lagOf(lagsBetween(server, from, to)), '100 ms');
    report('  probes discarded', await daemon.metric('probes_discarded_total'), '0');
    report(
      '  share of a core, and peak RSS',
      `${((cpuSeconds(daemon.pid) - cpu) / seconds).toFixed(2)}, ${peakOf(daemon)}`,
    );
  });
}
