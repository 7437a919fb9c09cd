#pragma once

#include "base/enum.hpp"

namespace mcpcanary {

// clang-format off
/// What the evidence shows. docs/causes.md has a section for each.
BOOST_DEFINE_ENUM_CLASS(Cause,
    monitor_connectivity, issuer_unavailable, jwks_unavailable, jwks_inconsistent, compromised_key_trusted,
    key_id_reused, rotation_without_grace, key_not_published, credentials_rejected, token_endpoint_unavailable,

    probe_token_expired, intermittent_rejection, clock_skew, claims_mismatch, insufficient_scope, algorithm_rejected,
    stale_jwks_cache, token_revoked, verifier_failure, auth_rejected, auth_not_enforced,

    dns_failure, connect_failure, tls_failure, timeout, http_error, rate_limited, protocol_error, tool_failure,
    assertion_failed,

    certificate_expiring, probe_token_expiring, key_too_old, mint_budget_spent, tools_changed)
// clang-format on

BOOST_DEFINE_ENUM_CLASS(Severity, info, warning, critical)

}  // namespace mcpcanary
