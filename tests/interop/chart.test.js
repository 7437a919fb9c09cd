// The Helm chart, and the manual's examples for it and for Compose.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { parse, parseAllDocuments } from 'yaml';
import { startCluster } from '../support/kubernetes.js';
import { assertValid, examples, read } from '../support/manual.js';
import { folder, mcpcanary, output, root, run, write } from '../support/processes.js';
import { until } from '../support/wait.js';

const chart = join(root, 'packaging/helm/mcpcanary');
const examplesOf = (name) => examples.filter(({ file }) => file === name).map(({ text }) => text);
const [usual, , sharded, projected] = examplesOf('values.yaml');
const valuesFlags = (t, ...values) => values.map((one) => `--values=${write(folder(t), 'values.yaml', one)}`);
const template = (t, ...values) => run('helm', ['template', 'canary', chart, ...valuesFlags(t, ...values)]);

async function render(t, ...values) {
  const { code, stdout, stderr } = await template(t, ...values);
  assert.equal(code, 0, stderr);
  const objects = parseAllDocuments(stdout).map((document) => document.toJS());
  const one = (kind, suffix = '') =>
    objects.find((it) => it.kind === kind && it.metadata.name === `canary-mcpcanary${suffix}`);
  return { one, config: one('ConfigMap').data['config.yaml'], pod: one('StatefulSet').spec.template };
}

test('helm lint passes, and the configuration is valid, by default and with each example', async (t) => {
  for (const values of [{}, { config: { listen: '[::]:9788' } }, ...examplesOf('values.yaml')]) {
    await output('helm', ['lint', '--strict', chart, ...valuesFlags(t, values)]);
    const { config, pod } = await render(t, values);
    await assertValid(t, config, { POD_NAME: 'canary-mcpcanary-3' });
    const mounted = pod.spec.containers[0].volumeMounts.map(({ mountPath }) => `${mountPath}/`);
    for (const [path] of config.matchAll(/(?<=(_file|database): )\S+/g))
      assert.ok(
        mounted.some((mount) => path.startsWith(mount)),
        path,
      );
  }
});

test("the manual's own configurations pass validate and the schema", async (t) => {
  for (const text of examplesOf(undefined)) await assertValid(t, text);
});

test('the pods of a shard share its targets, and a change of config restarts none', async (t) => {
  const targets = [...'abcdefgh'].map((name) => ({ name, url: 'https://mcp.example.com/mcp' }));
  const { config, pod } = await render(t, { shards: 3, replicas: 2, config: { targets } });
  const counts = [];
  for (const nth of [0, 1, 2, 3, 4, 5]) counts.push((await assertValid(t, config, { POD_NAME: `a-${nth}` })).targets);
  assert.deepEqual(counts, [5, 0, 3, 5, 0, 3]);
  assert.deepEqual((await render(t)).pod, pod);
  assert.notDeepEqual((await render(t, { config: { max_concurrent_probes: 50 } })).pod, pod);
});

test("it mounts teams' files, and gives the page for customers a Service of its own", async (t) => {
  const search = { targets: [{ name: 'search', url: 'https://mcp.example.com/mcp', public: true }] };
  const { one, config, pod } = await render(t, {
    config: { include: 'extra/*.yaml', region: 'eu', public: { title: 'Acme' } },
    includes: { search },
    includeConfigMaps: ['billing'],
    prometheusRule: { enabled: true, files: ['regions'] },
  });
  assert.deepEqual(parse(config).include, ['extra/*.yaml', 'team-*.yaml', '/etc/teams/billing/*.yaml']);
  const mounted = folder(t);
  for (const [name, text] of Object.entries(one('ConfigMap').data)) write(mounted, name, text);
  const { json } = await mcpcanary(['validate', '--json', '--config', join(mounted, 'config.yaml')]);
  assert.deepEqual([json.errors, json.targets], [[], 1]);
  assert.deepEqual(pod.spec.volumes.at(-1).configMap, { name: 'billing', optional: true });
  assert.deepEqual(one('Service', '-public').spec.ports, [{ name: 'public', port: 80, targetPort: 8080 }]);
  assert.equal(parse(config).public.listen, ':8080');
  assert.equal(one('PrometheusRule').spec.groups[0].name, 'mcpcanary-regions');
  assert.equal((await render(t)).one('Service', '-public'), undefined);
  assert.match(
    (await template(t, { shards: 2, config: { public: { title: 'Acme' } } })).stderr,
    /only its own targets/,
  );
});

test('it refuses one refresh token for several pods, and other mistakes', async (t) => {
  const refresh = (keys) => ({
    config: { credentials: { me: { type: 'refresh_token', issuer: 'https://a.example', ...keys } } },
  });
  const shared = refresh({ refresh_token_file: '/etc/secrets/tokens/me' });
  for (const [values, words] of [
    [[shared, { replicas: 2 }], /me gives one refresh token to 2 pods/],
    [[refresh({ refresh_token: '${TOKEN}' }), { shards: 3 }], /one refresh token to 3 pods/],
    [[{ config: { database: '/tmp/a.db' } }], /config.database is set by the chart/],
    [[{ config: { listen: '127.0.0.1:9788' } }], /config.listen must be/],
    [[{ config: { allow_anonymous: false } }], /set apiToken.secret/],
    [[{ apiToken: { secret: 'a' }, config: { api_token: '${A}' } }], /not both/],
    [[{ serviceMonitor: { enabled: true }, config: { api_token: '${A}' } }], /Prometheus cannot read/],
    [[{ shards: 0 }], /shards/],
    [[{ replica: 2 }], /replica/],
  ]) {
    const { code, stderr } = await template(t, ...values);
    assert.equal(code, 1);
    assert.match(stderr, words);
  }
  await render(t, shared);
  for (const keys of [{}, { refresh_token_file: '/etc/secrets/tokens/${POD_NAME}' }])
    await assertValid(t, (await render(t, refresh(keys), { replicas: 2 })).config, { POD_NAME: 'a-1' });
});

test('a packaged chart holds the rules and the dashboard, and scrapes each pod once', async (t) => {
  const files = ['health', 'incidents', 'objective'];
  const { one, pod } = await render(t, usual, { prometheusRule: { files } });
  const { spec } = one('PrometheusRule');
  assert.deepEqual(
    spec.groups,
    files.flatMap((name) => parse(read(`packaging/prometheus/${name}.rules.yml`)).groups),
  );
  await output('promtool', ['check', 'rules', write(folder(t), 'rules.yml', spec)]);
  assert.deepEqual(
    JSON.parse(one('ConfigMap', '-dashboard').data['mcpcanary.json']),
    JSON.parse(read('packaging/grafana/dashboard.json')),
  );

  const monitor = one('ServiceMonitor').spec;
  const selects = (selector, { metadata }) =>
    Object.entries(selector).every(([name, value]) => metadata.labels[name] === value);
  const services = [one('Service'), one('Service', '-pods')];
  assert.deepEqual(
    services.map((service) => selects(monitor.selector.matchLabels, service)),
    [false, true],
  );
  assert.ok(services.every((service) => selects(service.spec.selector, pod)));
  assert.equal(services[1].metadata.labels[monitor.jobLabel], 'mcpcanary');
  assert.deepEqual(monitor.endpoints[0].authorization.credentials, { name: 'mcpcanary', key: 'api-token' });

  const cwd = folder(t);
  const archive = /\S+\.tgz/.exec(await output('helm', ['package', chart], { cwd }))[0];
  assert.match(await output('helm', ['template', archive, ...valuesFlags(t, usual)]), /McpcanaryDown[^]*/);
});

/** A stand-in for the Prometheus Operator's definition, which takes any content. */
const definition = (kind, plural = `${kind.toLowerCase()}s`) => ({
  apiVersion: 'apiextensions.k8s.io/v1',
  kind: 'CustomResourceDefinition',
  metadata: { name: `${plural}.monitoring.coreos.com` },
  spec: {
    group: 'monitoring.coreos.com',
    scope: 'Namespaced',
    names: { kind, plural },
    versions: [
      {
        name: 'v1',
        served: true,
        storage: true,
        schema: { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } },
      },
    ],
  },
});

test('a real API server admits its pods to a restricted namespace, and not a privileged variant', async (t) => {
  const cluster = await startCluster(t);
  cluster.startControllers();
  for (const kind of ['ServiceMonitor', 'PrometheusRule']) await cluster.apply(definition(kind));
  await cluster.kubectl('wait', '--for=condition=Established', 'customresourcedefinitions', '--all');
  const labels = Object.fromEntries(
    ['enforce', 'warn'].map((mode) => [`pod-security.kubernetes.io/${mode}`, 'restricted']),
  );
  await cluster.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'strict', labels } });
  const install = async (release, ...values) => {
    const args = ['upgrade', '--install', release, chart, '--namespace=strict', ...valuesFlags(t, ...values)];
    const { code, stdout, stderr } = await run('helm', args, { env: cluster.env });
    assert.equal(code, 0, stderr);
    return stdout + stderr;
  };
  const names = async (kind) => (await cluster.list(kind, 'strict')).map(({ metadata }) => metadata.name);

  assert.doesNotMatch(await install('mcpcanary', usual, projected), /PodSecurity|Warning/);
  await until('the pod', async () => (await names('pods')).length === 1);
  assert.doesNotMatch(await install('mcpcanary', usual, projected, sharded), /PodSecurity|Warning/);
  await until('four pods', async () => (await names('pods')).length === 4);
  const pods = [0, 1, 2, 3].map((nth) => `mcpcanary-${nth}`);
  assert.deepEqual(
    await names('persistentvolumeclaims'),
    pods.map((pod) => `state-${pod}`),
  );
  assert.deepEqual([await names('servicemonitors'), await names('prometheusrules')], [['mcpcanary'], ['mcpcanary']]);

  const careless = { securityContext: { allowPrivilegeEscalation: true }, config: { admin_token: 'a'.repeat(24) } };
  assert.match(
    await install('careless', careless),
    /nothing is watched[^]*whoever reaches[^]*admin_token stands in the ConfigMap/,
  );
  await until('the refusal', async () =>
    (await cluster.list('events', 'strict')).some(({ message }) =>
      /careless-mcpcanary-0.*violates PodSecurity/.test(message),
    ),
  );
  assert.deepEqual(await names('pods'), pods);

  // Helm's longest release name, which may also start with a digit.
  await install(`1${'a'.repeat(52)}`, { dashboard: { enabled: true } });
  await until('its pod', async () => (await names('pods')).length === 5);
});

test('Compose and promtool take the Compose example', async (t) => {
  const cwd = folder(t);
  for (const name of ['compose.yaml', 'prometheus.yml']) write(cwd, name, examplesOf(name)[0]);
  write(cwd, 'health.rules.yml', read('packaging/prometheus/health.rules.yml'));
  write(cwd, 'client-secret', 'secret');
  const { services } = JSON.parse(
    await output('docker-compose', ['config', '--format=json'], { cwd, env: { HOME: cwd } }),
  );
  assert.deepEqual(Object.keys(services), ['mcpcanary', 'prometheus']);
  assert.match(await output('promtool', ['check', 'config', 'prometheus.yml'], { cwd }), /1 rule files found/);
});
