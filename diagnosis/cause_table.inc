// One row for each cause: its public name, then the members of CauseInfo. The order of the rows means nothing.
// The rule that finds a cause supplies the values for the {placeholders} in its wording.
// clang-format off

// ---- The monitor's own faults

CAUSE(monitor_connectivity, .scope = Scope::monitor, .family = Family::monitor, .hurts = Hurts::monitor,
      .what = "The monitor reaches nothing.",
      .remedy = "Until then the servers are not watched.")
CAUSE(probe_not_sent, .family = Family::monitor, .hurts = Hurts::monitor, .traits = has_steady_detail,
      .what = "{target} cannot be probed: {detail}. This is the monitor's fault, not an outage.",
      .remedy = "Restore the file on the machine that runs mcpcanary, or correct the target's settings. Until then "
                "the server is not watched.")
CAUSE(config_broken, .scope = Scope::file, .family = Family::monitor, .severity = Severity::warning,
      .hurts = Hurts::monitor,
      .what = "The monitor cannot use {file} as it is now, so {consequence}. {problem}",
      .remedy = "Correct the file, which the daemon then reads by itself. `mcpcanary validate --no-secrets` lists its "
                "mistakes on any machine.")

// ---- Faults of an issuer. Each turns critical once a target fails because of it.

CAUSE(issuer_unavailable, .scope = Scope::issuer, .topic = Topic::availability, .family = Family::tokens,
      .hurts = Hurts::new_tokens,
      .what = "the issuer {issuer} is unavailable: neither its JWKS nor its token endpoint works: {detail}.",
      .remedy = "Restore the issuer. Nobody can sign in, and servers fail as their key caches expire.",
      .managed_remedy = "Check the provider's status page, and open a ticket with it.")
CAUSE(jwks_unavailable, .scope = Scope::issuer, .topic = Topic::availability, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::nobody,
      .what = "the JWKS of {issuer} cannot be read: {detail}.",
      .remedy = "Restore the JWKS endpoint. Do not restart servers meanwhile: their cached keys keep them working.",
      .managed_remedy = "Check the provider's status page, and open a ticket with it. Do not restart servers "
                        "meanwhile: their cached keys keep them working.")
CAUSE(token_endpoint_unavailable, .scope = Scope::issuer, .topic = Topic::availability, .family = Family::tokens,
      .hurts = Hurts::new_tokens,
      .what = "the token endpoint of {issuer} is failing: {detail}.",
      .remedy = "Restore the token endpoint, or raise its rate limit. Clients fail as their tokens expire.",
      .managed_remedy = "Check the provider's status page, and open a ticket with it. Clients fail as their tokens "
                        "expire.")
CAUSE(token_reply_rejected, .scope = Scope::issuer, .topic = Topic::clients, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::new_tokens,
      .what = "the official clients reject the reply that the token endpoint of {issuer} gives the credential "
              "{credential}: {detail}.",
      .remedy = "Correct that reply at the issuer, or at the proxy that rewrites it.")
CAUSE(monitor_blocked, .scope = Scope::issuer, .topic = Topic::availability, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::monitor,
      .what = "the issuer {issuer} throttles the monitor, or shows it a firewall's challenge: {detail}. Nothing shows "
              "that users meet the same.",
      .remedy = "Exempt the monitor's client and address from that limit or rule. The monitor is blind once its token "
                "expires.")
CAUSE(jwks_inconsistent, .scope = Scope::issuer, .topic = Topic::key, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::older_key, .traits = mended_by_new_token,
      .what = "key {key}, which is in use, comes and goes in the JWKS of {issuer}.",
      .remedy = "Make every replica of the issuer, and any cache in front of it, serve the same keys.",
      .managed_remedy = "Report it to the provider, and check any proxy or cache of yours in front of it.")
CAUSE(compromised_key_trusted, .scope = Scope::issuer, .topic = Topic::compromised, .family = Family::tokens,
      .hurts = Hurts::owner,
      .what = "key {key} is marked compromised, but {detail}.",
      .remedy = "Remove the key from the JWKS, then flush every server's JWKS cache.",
      .managed_remedy = "Revoke the key in the provider's console, then flush every server's JWKS cache.")
CAUSE(key_id_reused, .scope = Scope::issuer, .topic = Topic::key, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::older_key, .traits = strands_tokens | mended_by_new_token,
      .what = "key id reused. Key {key} was replaced by another key under the same kid at {removed_at}, and tokens it "
              "signed are valid until {valid_until}.",
      .remedy = "Publish the old key again under that kid and give the new key a kid of its own, unless it was "
                "compromised, and keep it until {valid_until}.",
      .managed_remedy = renew_stranded_tokens)
CAUSE(rotation_without_grace, .scope = Scope::issuer, .topic = Topic::key, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::older_key, .traits = strands_tokens | mended_by_new_token,
      .what = "key rotation without grace period. Key {key} {left} {removed_at}, and tokens it signed are "
              "valid until {valid_until}.",
      .remedy = "Publish key {key} again, unless it was compromised, and keep it until {valid_until}.",
      .managed_remedy = renew_stranded_tokens)
CAUSE(key_not_published, .scope = Scope::issuer, .topic = Topic::unpublished, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::new_tokens,
      .what = "fresh tokens are signed by {signer}, which the JWKS of {issuer} lacks.",
      .remedy = "Publish that key, or sign with the previous one again. Purge any cache in front of the JWKS.",
      .managed_remedy = "Check that jwks_url is the set for this application, purge any cache of yours in front of "
                        "it, and tell the provider.")

CAUSE(discovery_broken, .scope = Scope::issuer, .topic = Topic::discovery, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::nobody,
      .what = "The metadata of {issuer} no longer leads to working endpoints: {detail}.",
      .remedy = "Restore or correct the issuer's metadata. Clients and servers that have it cached still work, and "
                "fail when they read it again.",
      .managed_remedy = "Check the provider's status page, and any proxy of yours in front of it. Clients and servers "
                        "fail when they read the metadata again.")
// ---- Faults of a credential. Its kind supplies the {secret} and the {repair}.

CAUSE(credentials_rejected, .scope = Scope::credential, .topic = Topic::rejected, .family = Family::tokens,
      .hurts = Hurts::monitor,
      .what = "The credential {credential} gets no token: {detail}.",
      .remedy = "{repair}")
CAUSE(probe_token_expired, .scope = Scope::credential, .topic = Topic::expiry, .family = Family::tokens,
      .hurts = Hurts::monitor,
      .what = "The {secret} of the credential {credential} {detail}; this is the monitor's fault, not an outage.",
      .remedy = "{repair}")
CAUSE(token_revoked, .scope = Scope::credential, .topic = Topic::revoked, .family = Family::tokens,
      .severity = Severity::warning, .hurts = Hurts::older_key,
      .what = "A token of the credential {credential} stopped working before its expiry, while a fresh one works, so "
              "it was likely revoked.",
      .remedy = "Nothing, if the revocation was intended. Otherwise check whether the issuer lost its token store.")

// ---- How a target treats tokens

CAUSE(intermittent_rejection, .family = Family::tokens, .traits = may_be_shared | needs_issuer | states_share,
      .what = "{target} refuses good tokens {how_often}: {detail}.",
      .remedy = "Compare the server's replicas: one likely has other keys, another configuration or a wrong clock.")
CAUSE(clock_skew, .family = Family::tokens,
      .what = "{headline}: it calls a live token {called}, so its clock and the issuer's likely disagree.",
      .remedy = "Check the time synchronization of the server, and then of the issuer.")
CAUSE(claims_mismatch, .family = Family::tokens, .traits = of_claims | mended_by_new_token,
      .what = "{headline}: it refuses the claims of a fresh token{problems}.",
      .remedy = "Make the issuer and audience that the server expects match those in the token. If only the monitor "
                "is affected, correct resource or audience on its credential.")
CAUSE(insufficient_scope, .family = Family::tokens, .traits = of_claims | mended_by_new_token,
      .what = "{headline}: it says that a fresh token lacks a scope{problems}.",
      .remedy = "Grant the scope to the client at the issuer and list it in the credential's scopes, or undo the "
                "server's new requirement.")
CAUSE(algorithm_rejected, .family = Family::tokens, .traits = mended_by_new_token,
      .what = "{headline}: it refuses tokens signed with {algorithm}.",
      .remedy = "Allow {algorithm} in the server's verifier until the last such token has expired.")
CAUSE(stale_jwks_cache, .family = Family::tokens, .traits = may_be_shared | mended_by_new_token,
      .what = "{headline}: it refuses tokens of the new, published key {key} and accepted those of an older key, so "
              "its copy of the JWKS is likely stale.",
      .remedy = "Flush the server's JWKS cache or restart it, and make it fetch again when it meets an unknown kid.")
CAUSE(verifier_failure, .family = Family::tokens, .traits = may_be_shared | unexplained | needs_issuer,
      .what = "{headline}: it refuses a valid token under a key that it accepted before, so its verifier is likely "
              "broken.",
      .remedy = "Check that the server can reach the issuer, and look at its last deploy or configuration change.")
CAUSE(auth_rejected, .family = Family::tokens, .traits = may_be_shared | unexplained,
      .what = "{headline}: it refuses the token, and the experiment found no narrower cause.",
      .remedy = "Read the server's log for this request, and compare the issuer, audience and scopes that it expects "
                "with the token's; `mcpcanary explain` shows them.")
CAUSE(token_age_limited, .topic = Topic::lifetime, .family = Family::tokens, .severity = Severity::warning,
      .hurts = Hurts::nobody,
      .what = "{headline}: it refuses a token that is {age} old and has not expired, while a younger one works, so it "
              "likely limits the age of tokens.",
      .remedy = "Shorten the tokens' lifetime at the issuer, or raise the server's limit. If the limit is meant, set "
                "mint_interval on the credential to less than it.")
CAUSE(refusal_spike, .topic = Topic::traffic, .family = Family::tokens, .severity = Severity::warning,
      .what = "At {target}, {impact}. {own}. {accepted}",
      .remedy = "Look in the gateway's or the server's log for who is refused and why. If they are users, compare one of "
                "their tokens with the monitor's, by `mcpcanary explain`.")
CAUSE(auth_not_enforced, .topic = Topic::auth, .family = Family::tokens, .hurts = Hurts::owner,
      .what = "{target} does not enforce authentication: it lists its tools to a request {detail}.",
      .remedy = "Restore the server's token verification now, and review its log for what was done meanwhile.")

// ---- A target's other failures

CAUSE(dns_failure, .traits = of_one_replica,
      .remedy = "Check the name's DNS records and the monitor's resolver.")
CAUSE(connect_failure, .traits = of_one_replica,
      .remedy = "Check that the server is running, and that its load balancer and firewall let connections through.")
CAUSE(tls_failure, .traits = of_one_replica | has_steady_detail,
      .remedy = "Serve a valid certificate with its full chain. For a private authority, set tls.ca_file on the "
                "target.")
CAUSE(timeout, .traits = of_one_replica,
      .remedy = "Check the server's load and what it depends on. If it is merely slow, raise the target's timeout.")
CAUSE(http_error, .traits = of_one_replica | may_be_shared,
      .remedy = "Check the target's url, and the routes of the proxy in front of the server.")
CAUSE(rate_limited,
      .remedy = "Exempt the monitor's client from the rate limit, or lengthen the target's interval.")
CAUSE(protocol_error, .traits = of_one_replica,
      .remedy = "Check that the URL is the MCP endpoint and that no proxy alters replies; `mcpcanary check --verbose` "
                "shows the exchange.")
CAUSE(tool_failure,
      .remedy = "Check the tool and what it depends on, and that the configured arguments still fit it.")
CAUSE(assertion_failed,
      .remedy = "Check the server's last deploy. If the change is intended, update the target's expectations.")
CAUSE(contract_broken, .topic = Topic::contract,
      .what = "{target} breaks its contract: {detail}.",
      .remedy = "Roll back the release that brought this. If the change is meant and its clients are ready, save the "
                "contract again to {file}, which the daemon then reads by itself.")
CAUSE(request_blocked,
      .what = "Probe of {target} was blocked{step}: {detail}. The reply is the same without a token, and is not how an "
              "OAuth server refuses one, so a firewall or gateway in front of the server likely sent it.",
      .remedy = "Read the log of the firewall, CDN or gateway, and let the monitor's address and user agent through. "
                "If its rule is broad, users are blocked too.")
CAUSE(intermittent_failure, .traits = states_share,
      .what = "{target} fails {how_often}: {detail}.",
      .remedy = "Find the replica that fails in the load balancer's log, and take it out of service.")

CAUSE(session_lost,
      .what = "{target} loses MCP sessions right after it has begun them: {detail}. Its replicas likely do not share "
              "sessions, and its load balancer has no affinity that clients follow.",
      .remedy = "Make the load balancer pin sessions by the Mcp-Session-Id header or by address, and not by a cookie. Or "
                "share the sessions between the replicas, or make the server stateless.")
CAUSE(session_keeps_token, .topic = Topic::session,
      .what = "A session at {target} fails once its client has moved on to a newer token, while a new session works: "
              "{detail}. The server likely goes on using the session's first token.",
      .remedy = "Make the server take the token from each request, and keep none with the session. Until then users must "
                "reconnect whenever their token is renewed.")
CAUSE(sign_in_broken, .topic = Topic::sign_in, .hurts = Hurts::new_users,
      .what = "Sign-in {place} {how} at the {detail}.",
      .remedy = "{repair}")
CAUSE(revision_dropped, .topic = Topic::revision, .severity = Severity::warning,
      .what = "{target} no longer answers {greeting}, as it used to, so clients that speak only {era} are shut out: "
              "{detail}.",
      .remedy = "Check the last change of the server and of its gateway. If it is meant, `mcpcanary incidents ack` "
                "accepts it.")
// ---- Advance warnings

CAUSE(certificate_expiring, .topic = Topic::certificate, .family = Family::advance_warning,
      .severity = Severity::warning, .hurts = Hurts::nobody,
      .what = "The TLS certificate of {target} expires at {expiry}.",
      .remedy = "Renew the certificate, and find out why that did not happen by itself.")
CAUSE(probe_token_expiring, .scope = Scope::credential, .topic = Topic::expiry, .family = Family::advance_warning,
      .severity = Severity::warning, .hurts = Hurts::nobody,
      .what = "The {secret} of the credential {credential} {detail}.",
      .remedy = "{repair}")
CAUSE(key_too_old, .scope = Scope::issuer, .topic = Topic::age, .family = Family::advance_warning,
      .severity = Severity::warning, .hurts = Hurts::nobody,
      .what = "key {key} of {issuer} still signs, more than {age} after it was first seen.",
      .remedy = "Rotate it with a grace period; `mcpcanary keys` guides each step.",
      .managed_remedy = "Rotate it in the provider's console if that is offered; otherwise raise max_key_age.")
CAUSE(key_certificate_expiring, .scope = Scope::issuer, .topic = Topic::certificate, .family = Family::advance_warning,
      .severity = Severity::warning, .hurts = Hurts::nobody,
      .what = "the certificate in the x5c of key {key}, which signs at {issuer}, {when}. Servers that check it refuse "
              "every token from then on.",
      .remedy = "Publish the key with a renewed certificate, or rotate it with a grace period.",
      .managed_remedy = "Rotate the key in the provider's console, or ask the provider to renew its certificate.")
CAUSE(mint_budget_spent, .scope = Scope::credential, .topic = Topic::budget, .family = Family::advance_warning,
      .severity = Severity::warning, .hurts = Hurts::nobody,
      .what = "The credential {credential} has reached its limit of {limit} mints a day.",
      .remedy = "Raise max_mints_per_day or lengthen the tokens' lifetime; `mcpcanary validate` prints the need.")
CAUSE(tools_changed, .topic = Topic::tools, .family = Family::advance_warning, .severity = Severity::warning,
      .hurts = Hurts::nobody,
      .what = "The tools of {target} changed: it {detail}.",
      .remedy = "Nothing, if this was a planned release. Otherwise find out who changed the server.")
