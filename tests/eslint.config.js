import js from '@eslint/js';
import globals from 'globals';

export default [
  js.configs.recommended,
  { rules: { eqeqeq: 'error', 'prefer-const': 'error', 'no-unused-vars': ['error', { argsIgnorePattern: '^_' }] } },
  { files: ['tests/**'], languageOptions: { globals: globals.node } },
  {
    files: ['daemon/web/page/**', 'tests/e2e/{console,page,public}.test.js', 'tests/support/browser.js'],
    languageOptions: { globals: globals.browser },
  },
];
