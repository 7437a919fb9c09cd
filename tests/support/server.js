import { InvalidTokenError } from '@modelcontextprotocol/sdk/server/auth/errors.js';
import { requireBearerAuth } from '@modelcontextprotocol/sdk/server/auth/middleware/bearerAuth.js';
import express from 'express';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { flavours } from './flavours.js';
import { bearerOf, listen, reply } from './net.js';

/** An MCP server on an official SDK, behind the SDK's bearer middleware and jose. Without an issuer it is open. */
class Server {
  flavour = 'stateful';
  tools = { search: () => 'pong' };
  /** The text of each, by its URI. */
  resources = {};
  prompts = [];
  /** Adds whatever else it offers to the SDK's server. */
  register;
  parameter = 'query';
  /** How it refuses: "described" as the SDK does, with an "empty" 401, by a "redirect", or with a 500 as when a verifier "throws". */
  refusal = 'described';
  requiredScopes = [];
  /** Options for jose's jwtVerify. */
  options = () => ({});
  /** While unset, the JWKS is fetched for each request. */
  cachedKeys;
  #fetching = new Set();
  /** Whether a request needs a token. */
  guards = () => true;
  /** Sees each request that got past the guard, and returns true if it has answered it. */
  meddle;

  sessions = new Map();
  calls = [];
  /** The token of each request. */
  seen = [];

  async start(t, issuer, { tls, host, ...settings }) {
    Object.assign(this, { issuer }, settings);
    const handlers = Object.fromEntries(Object.entries(flavours).map(([name, make]) => [name, make(this)]));
    const app = express();
    app.get('/.well-known/oauth-protected-resource/mcp', (_request, response) => {
      if (!issuer) return reply(response, 404);
      return response.json({ resource: this.url, authorization_servers: [issuer.url], scopes_supported: ['mcp:read'] });
    });
    app.all(
      '/mcp',
      express.json(),
      (...args) => this.#guard(...args),
      async (request, response) => {
        if (!(await this.meddle?.(request, response))) await handlers[this.flavour](request, response);
      },
    );
    this.peer = await listen(t, app, { tls, host });
    this.url = `${this.peer.url}/mcp`;
    return this;
  }

  async fetchKeys() {
    const response = await fetch(this.issuer.jwksUrl ?? `${this.issuer.url}/jwks`).catch(() => undefined);
    if (!response?.ok) throw new Error('could not fetch the JSON Web Key Set');
    return createLocalJWKSet(await response.json());
  }

  async freezeKeys() {
    this.cachedKeys = await this.fetchKeys();
    // A request that is still fetching keys of its own would see the caller's next change.
    await Promise.allSettled(this.#fetching);
  }

  #currentKeys() {
    if (this.cachedKeys) return this.cachedKeys;
    const keys = this.fetchKeys().finally(() => this.#fetching.delete(keys));
    this.#fetching.add(keys);
    return keys;
  }

  /** Gives the token's claims, or throws. Tests replace it to plant a flaw. */
  verify = (token) => this.verifyJwt(token);

  async verifyJwt(token) {
    const keys = await this.#currentKeys();
    const verifyWith = async (key) =>
      (await jwtVerify(token, key, { issuer: this.issuer.url, audience: this.url, ...this.options() })).payload;
    return verifyWith(keys).catch(async (error) => {
      if (error.code !== 'ERR_JWKS_MULTIPLE_MATCHING_KEYS') throw error;
      const candidates = [];
      for await (const key of error) candidates.push(key);
      return Promise.any(candidates.map(verifyWith));
    });
  }

  async introspect(token) {
    const claims = await this.issuer.post('/token/introspection', { token });
    if (!claims.active || claims.aud !== this.url) throw new Error('invalid token');
    return claims;
  }

  async #authenticate(token) {
    try {
      const claims = await this.verify(token);
      // Expiry is the verifier's business here, so that a test can plant a flaw in it.
      return {
        token,
        clientId: 'client',
        scopes: [claims.scope ?? []].flat().flatMap((each) => each.split(' ')),
        expiresAt: Number.MAX_SAFE_INTEGER,
      };
    } catch (error) {
      throw this.refusal === 'throws' ? error : new InvalidTokenError(error.message);
    }
  }

  async #guard(request, response, next) {
    this.seen.push(bearerOf(request));
    if (!this.issuer || !this.guards(request)) return next();
    const login = { location: `/login?state=${this.seen.length}` };
    if (this.refusal === 'empty' || this.refusal === 'redirect')
      return this.#authenticate(bearerOf(request)).then(
        () => next(),
        () => (this.refusal === 'empty' ? reply(response, 401) : reply(response, 302, '', login)),
      );
    const verifier = { verifyAccessToken: (token) => this.#authenticate(token) };
    const resourceMetadataUrl = `${this.peer.url}/.well-known/oauth-protected-resource/mcp`;
    return requireBearerAuth({ verifier, requiredScopes: this.requiredScopes, resourceMetadataUrl })(
      request,
      response,
      next,
    );
  }
}

export const startServer = (t, issuer, settings = {}) => new Server().start(t, issuer, settings);
