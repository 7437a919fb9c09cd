// Building the image needs root and takes minutes, so `./dev interop` does that. This catches a file that it would lack.
import assert from 'node:assert/strict';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { folder, output, root } from '../support/processes.js';

test('the files that an image builder gets are enough for ./dev and CMake', async (t) => {
  const cwd = folder(t);
  for (const [, name] of readFileSync(join(root, '.dockerignore'), 'utf8').matchAll(/^!(.+)$/gm))
    cpSync(join(root, name), join(cwd, name), { recursive: true });
  await assert.doesNotReject(output('./dev', ['help'], { cwd }));
  await assert.doesNotReject(output('cmake', ['-S', '.', '-B', 'build', '-G', 'Ninja'], { cwd }));
});
