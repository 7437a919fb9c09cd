import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { folder, output, write } from './processes.js';

const newKey = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'];

/** A certificate authority for one test. */
export async function authority(t) {
  const cwd = folder(t);
  const openssl = (...args) => output('openssl', args, { cwd });
  await openssl(
    'req',
    '-x509',
    ...newKey,
    '-keyout',
    'ca.key',
    '-out',
    'ca.pem',
    '-subj',
    '/CN=Test CA',
    '-days',
    '900',
  );
  let serial = 0;
  const file = join(cwd, 'ca.pem');
  return {
    file,
    pem: readFileSync(file),
    /** `host` is an IP address. A negative number of days gives an expired certificate. */
    async issue(host, { days = 90, selfSigned = false, subject = host } = {}) {
      const [keyFile, certFile, requestFile] = ['key', 'pem', 'csr'].map((kind) => join(cwd, `${serial}.${kind}`));
      const extensions = write(cwd, `${serial++}.ext`, `subjectAltName=IP:${host}`);
      const signer = selfSigned ? ['-key', keyFile] : ['-CA', 'ca.pem', '-CAkey', 'ca.key'];
      await openssl('req', ...newKey, '-keyout', keyFile, '-out', requestFile, '-subj', `/CN=${subject}`);
      await openssl(
        'x509',
        '-req',
        '-in',
        requestFile,
        ...signer,
        '-days',
        `${days}`,
        '-extfile',
        extensions,
        '-out',
        certFile,
      );
      return { keyFile, certFile, tls: { key: readFileSync(keyFile), cert: readFileSync(certFile) } };
    },
  };
}
