import assert from 'node:assert/strict';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import PostalMime from 'postal-mime';
import { SMTPServer } from 'smtp-server';
import { authority } from '../support/certificates.js';
import { Daemon, startDaemon } from '../support/daemon.js';
import { startFleet } from '../support/fleet.js';
import { loopbackHost, reply } from '../support/net.js';
import { onExit, until } from '../support/wait.js';
import { fast, startReceiver, suite } from '../support/world.js';

const refusal = (responseCode, message) => Object.assign(new Error(message), { responseCode });

async function startMailServer(t, options = {}, host = loopbackHost()) {
  const mails = [];
  const server = new SMTPServer({
    authOptional: true,
    disableReverseLookup: true,
    closeTimeout: 1,
    onAuth: ({ username, password }, _session, done) =>
      password === 'the-mail-password' ? done(null, { user: username }) : done(refusal(535, `not ${password}`)),
    onRcptTo: ({ address }, _session, done) => done(address.startsWith('gone') ? refusal(550, 'no such user') : null),
    async onData(stream, { secure, user, envelope, hostNameAppearsAs: greeting }, done) {
      const raw = await text(stream);
      if (await peer.intercept?.(done)) return;
      mails.push({
        ...(await PostalMime.parse(raw)),
        raw,
        secure,
        user,
        greeting,
        recipients: envelope.rcptTo.map(({ address }) => address),
      });
      done();
    },
    ...options,
  }).on('error', () => {});
  await once(server.listen(0, host), 'listening');
  onExit(t, () => server.close());
  const url = `${options.secure ? 'smtps' : 'smtp'}://${host}:${server.server.address().port}`;
  const peer = {
    mails,
    receiver: { type: 'email', url, from: 'Canary, ö <canary@example.com>', to: ['oncall@example.com'] },
    received: (count) => until(`${count} mails`, () => mails.length >= count && mails),
  };
  return peer;
}

const testAlert = (t, receiver) =>
  new Daemon(t, { targets: [{ url: 'http://127.0.0.1:1' }], receivers: [receiver] }).cli(['test-alert']);

suite('email', () => {
  test("threads an incident, says what is needed, and takes no header from a server's text", async (t) => {
    const [server, fleet, slack] = [await startMailServer(t), await startFleet(t, 1), await startReceiver(t)];
    fleet.answer = (_n, response) => reply(response, 502, 'bad\r\nBcc: thief@example.com\r\n\r\n.\r\nQUIT\r\n');
    const target = { ...fleet.targets[0], name: `sök =?utf-8?q?=0ABcc:_x?= ${'å'.repeat(60)}`, labels: { team: 'ml' } };
    await startDaemon(t, {
      defaults: fast,
      targets: [target],
      receivers: [server.receiver, { type: 'slack', url: slack.url }],
    });
    await server.received(1);
    fleet.answer = undefined;
    const [opened, resolved] = await server.received(2);
    assert.equal(opened.subject, `[mcpcanary #1] Critical: http_error at ${target.name}`);
    assert.deepEqual(
      [opened.from, opened.recipients],
      [{ name: 'Canary, ö', address: 'canary@example.com' }, ['oncall@example.com']],
    );
    assert.deepEqual(
      opened.headers
        .map(({ key }) => key)
        .sort()
        .join(' '),
      'auto-submitted content-transfer-encoding content-type date from message-id mime-version subject to',
    );
    assert.match(opened.raw, /^([ -~]{0,90}\r\n)+$/);
    assert.deepEqual([resolved.inReplyTo, resolved.references], [opened.messageId, opened.messageId]);
    assert.notEqual(resolved.messageId, opened.messageId);
    const [{ blocks }] = await slack.received(1);
    for (const words of [opened.text, JSON.stringify(blocks)]) {
      for (const part of [target.url, 'team=ml', 'thief@example.com', '• '])
        assert.ok(words.includes(part), `${part} in ${words}`);
      const [runbook] = /http:[^\s|<]+causes\.md#http_error/.exec(words);
      assert.match(await (await fetch(runbook)).text(), /<h3 id="http_error">/);
    }
  });

  test('sums a storm up in a digest, and tries again after a 4xx', async (t) => {
    const [server, fleet] = [await startMailServer(t), await startFleet(t, 8)];
    let tries = 0;
    server.intercept = (done) => ++tries === 1 && (done(refusal(451, 'greylisted')), true);
    fleet.answer = (_n, response) => reply(response, 502);
    const daemon = await startDaemon(t, { defaults: fast, targets: fleet.targets, receivers: [server.receiver] });
    await until('all eight in mail', () =>
      fleet.targets.every(({ name }) => server.mails.some((mail) => mail.text.includes(name))),
    );
    assert.ok(server.mails.some(({ subject }) => /^\[mcpcanary\] \d incidents/.test(subject)));
    assert.match(daemon.log, /451 greylisted; will retry/);
  });

  for (const secure of [false, true]) {
    test(`signs in over ${secure ? 'TLS' : 'STARTTLS'}, and trusts no other certificate`, async (t) => {
      const [ca, stranger, host] = [await authority(t), await authority(t), loopbackHost()];
      const server = await startMailServer(t, { ...(await ca.issue(host)).tls, secure, authOptional: false }, host);
      const receiver = {
        ...server.receiver,
        username: 'canary',
        password: 'the-mail-password',
        tls: { ca_file: ca.file },
      };
      assert.equal((await testAlert(t, { ...receiver, tls: { ca_file: stranger.file } })).code, 1);
      const wrong = await testAlert(t, { ...receiver, password: 'a-wrong-password' });
      assert.deepEqual(
        [wrong.code, /535/.test(wrong.stdout), wrong.stdout.includes('a-wrong-password')],
        [1, true, false],
      );
      const partly = await testAlert(t, { ...receiver, to: ['gone@example.com', 'oncall@example.com'] });
      assert.deepEqual([partly.code, /550 no such user/.test(partly.stdout + partly.stderr)], [0, true]);
      assert.deepEqual(
        server.mails.map((mail) => [mail.secure, mail.user, mail.recipients]),
        [[true, 'canary', ['oncall@example.com']]],
      );
    });
  }

  test('sends nothing in the clear to a host that is not named as loopback', async (t) => {
    const server = await startMailServer(t, { disabledCommands: ['STARTTLS'] });
    // It reaches the same socket, but is not known to be loopback.
    const url = server.receiver.url.replace(/127[\d.]+/, '[::ffff:$&]');
    const { code, stdout } = await testAlert(t, { ...server.receiver, url, allow_insecure_http: true });
    assert.deepEqual([code, /offers no TLS/.test(stdout), server.mails], [1, true, []], stdout);
    for (const mistake of [
      { to: ['a@example.com\r\nBcc: b@example.com'] },
      { to: ['a@example.com, b@example.com'] },
      { from: 'canary' },
      { url: 'https://example.com' },
    ])
      assert.equal((await testAlert(t, { ...server.receiver, ...mistake })).code, 2);
  });

  for (const authMethods of [['GSSAPI', 'NTLM', 'LOGIN'], ['GSSAPI', 'NTLM', 'PLAIN'], ['CRAM-MD5']]) {
    test(`signs in to a server that offers ${authMethods.join(' ')}`, async (t) => {
      const server = await startMailServer(t, {
        authMethods,
        authOptional: false,
        allowInsecureAuth: true,
        onAuth: ({ username, password, validatePassword }, _session, done) =>
          done(null, { user: (validatePassword?.('the-password') ?? password === 'the-password') && username }),
      });
      const { code, stdout } = await testAlert(t, { ...server.receiver, username: 'canary', password: 'the-password' });
      assert.deepEqual([code, server.mails[0]?.user], [0, 'canary'], stdout);
    });
  }

  test('greets with a full name, or with the one in the URL', async (t) => {
    const server = await startMailServer(t, {
      onRcptTo: (_address, { hostNameAppearsAs: name }, done) =>
        done(/\w\.\w/.test(name) ? null : refusal(504, 'need fully-qualified hostname')),
    });
    for (const url of [server.receiver.url, `${server.receiver.url}/monitor.example.org`])
      assert.equal((await testAlert(t, { ...server.receiver, url })).code, 0);
    assert.equal(server.mails[1].greeting, 'monitor.example.org');
  });

  for (const others of [['oncall@example.com', 'gone@example.com'], ['gone@example.com']]) {
    test(`tries a greylisted recipient again, in order, after a crash and without repeats to ${others}`, async (t) => {
      const refusals = { 'grey@example.com': refusal(450, 'greylisted'), 'gone@example.com': refusal(550, 'unknown') };
      let tries = 0;
      const server = await startMailServer(t, {
        onRcptTo: ({ address }, _session, done) => ((tries += address.startsWith('grey')), done(refusals[address])),
      });
      const fleet = await startFleet(t, 2);
      const daemon = await startDaemon(t, {
        defaults: fast,
        targets: fleet.targets,
        receivers: [{ ...server.receiver, to: ['grey@example.com', ...others] }],
      });
      const heardBy = (name) =>
        server.mails
          .filter(({ recipients }) => recipients.includes(`${name}@example.com`))
          .map(({ subject }) => subject);
      const subjects = [0, 1].map((n) => `[mcpcanary #${n + 1}] Critical: http_error at t${n}`);
      const ofOthers = others.length > 1 ? subjects : [];
      fleet.answer = (n, response) => n === 0 && reply(response, 502);
      await until('a first try', () => tries > 0);
      fleet.answer = (_n, response) => reply(response, 502);
      await daemon.until('the others to be told', async () => {
        const stored = await daemon.get('/api/v1/incidents/2').then((response) => response.json());
        return stored.timeline?.some(({ kind }) => kind === (others.length > 1 ? 'delivered' : 'opened'));
      });
      await daemon.stop('SIGKILL');
      delete refusals['grey@example.com'];
      await daemon.start();
      await daemon.until('an empty queue', async () => (await daemon.metric('notifications_pending')) === 0);
      assert.deepEqual([heardBy('grey'), heardBy('oncall')], [subjects, ofOthers]);
    });
  }

  test('is sent once a thread can be started again', async (t) => {
    const [server, fleet] = [await startMailServer(t), await startFleet(t, 1)];
    const daemon = new Daemon(t, { defaults: fast, targets: fleet.targets, receivers: [server.receiver] });
    const starve = daemon.armFault('NO_THREADS_FILE');
    await (await daemon.start()).healthy();
    starve();
    fleet.answer = (_n, response) => reply(response, 502);
    await until('a thread to be refused', () => daemon.log.includes('fault: no thread'));
    starve(false);
    await server.received(1);
    fleet.answer = undefined;
    await server.received(2);
  });

  test('holds up neither probes nor a stop while the server hangs after the message', async (t) => {
    const [server, fleet] = [await startMailServer(t), await startFleet(t, 1)];
    let hanging = false;
    server.intercept = () => (hanging = true);
    fleet.answer = (_n, response) => reply(response, 502);
    const daemon = await startDaemon(t, { defaults: fast, targets: fleet.targets, receivers: [server.receiver] });
    await until('the message', () => hanging);
    await daemon.probes(3);
    assert.equal(await daemon.metric('notification_retries_total'), 0);
    await daemon.stop();
    server.intercept = undefined;
    await daemon.start();
    await server.received(1);
  });
});
