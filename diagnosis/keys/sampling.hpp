#pragma once

#include "diagnosis/keys/key_history.hpp"

// Only a fresh token shows which key signs. These rules say when to ask for more of them than renewals need, and for
// how long the tokens have shown the signer without a gap.

namespace mcpcanary {

inline constexpr int samples_in_a_grace_period = 12;

/// Carries the runs `renewed_since` and `sampled_since` on from `before`, or starts them again after a gap.
/// Without `summaries`, as just after a start, nothing is known of the tokens yet.
void continue_runs(IssuerStatus& status, const IssuerStatus& before, bool summaries, Time now);

/// Empty unless every token has been fresh from that time until now.
std::optional<Time> sampled_since(const IssuerStatus& status, Time now);

/// How often every token should be minted anew; empty when renewals suffice. `asked_at` is when a gate was last asked
/// about a key that has never been seen signing.
std::optional<Duration> sampling_interval(const KeyHistory& issuer, std::optional<Time> asked_at, Time now);

}  // namespace mcpcanary
