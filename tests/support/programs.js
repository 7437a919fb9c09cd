// Debian's own builds of the programs that the daemon works with.
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { freeAddress } from './net.js';
import { folder, service, write } from './processes.js';

export function accepts(address) {
  const [host, port] = address.split(':');
  const socket = connect(port, host);
  return once(socket, 'connect').finally(() => socket.destroy());
}

const answers = (url) => async () => (await fetch(url)).ok;

/** `servers` is the text of the server blocks, one of which listens on `address`. */
export async function startNginx(t, address, servers) {
  const directory = folder(t);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((kind) => `${kind}_temp_path ${directory};`)
    .join(' ');
  const config = `daemon off; master_process off; pid ${directory}/pid; worker_rlimit_nofile 30000;
    events { worker_connections 25000; }
    http { ${temporary} access_log off; log_format protocols '$server_protocol'; ${servers} }`;
  await service(t, 'nginx', ['-p', directory, '-e', 'stderr', '-c', write(directory, 'nginx.conf', config)], () =>
    accepts(address),
  );
  return directory;
}

/** Its `stdout` has a line for each request. */
export async function startProxy(t) {
  const address = await freeAddress();
  const [host, port] = address.split(':');
  const config = write(folder(t), 'tinyproxy.conf', `Listen ${host}\nPort ${port}\nLogLevel Connect\nTimeout 60\n`);
  return Object.assign(await service(t, 'tinyproxy', ['-d', '-c', config], () => accepts(address)), {
    url: `http://${address}`,
  });
}

/** Each of `teams` gets a route by that label, and a receiver of its name. `pace` is how soon it notifies. */
export async function startAlertmanager(t, receiver, cluster = undefined, teams = [], pace = '1s') {
  return startAlertmanagerWith(
    t,
    {
      route: {
        receiver: 'hook',
        group_by: ['alertname', 'cause', 'issuer'],
        group_wait: pace,
        group_interval: pace,
        routes: teams.map((team) => ({ receiver: team, matchers: [`team="${team}"`] })),
      },
      receivers: ['hook', ...teams].map((name) => ({ name, webhook_configs: [{ url: receiver.url }] })),
    },
    cluster,
  );
}

export async function startAlertmanagerWith(t, settings, cluster = ['--cluster.listen-address=']) {
  const directory = folder(t);
  const address = await freeAddress();
  const config = write(directory, 'alertmanager.yml', settings);
  const args = [
    `--config.file=${config}`,
    `--storage.path=${directory}`,
    `--web.listen-address=${address}`,
    ...cluster,
  ];
  const url = `http://${address}`;
  await service(t, 'prometheus-alertmanager', args, answers(`${url}/-/ready`));
  return { address, url, get: async (route) => (await fetch(`${url}/api/v2/${route}`)).json() };
}

/** An nginx with its default limit of 1 MiB on a request, unless `settings` say otherwise. Gives its URL. */
export async function behindNginx(t, url, settings = '') {
  const address = await freeAddress();
  await startNginx(t, address, `server { listen ${address}; ${settings} location / { proxy_pass ${url}; } }`);
  return `http://${address}`;
}

export async function startPrometheus(t, config) {
  const directory = folder(t);
  const address = await freeAddress();
  const args = [
    `--config.file=${write(directory, 'prometheus.yml', config)}`,
    `--storage.tsdb.path=${join(directory, 'data')}`,
    `--web.listen-address=${address}`,
  ];
  const job = await service(t, 'prometheus', args, answers(`http://${address}/-/ready`));
  const url = `http://${address}`;
  const ask = async (query) => (await fetch(`${url}/api/v1/query?${new URLSearchParams({ query })}`)).json();
  return Object.assign(ask, { url, stop: job.stop });
}
