#pragma once

#include "diagnosis/answer.hpp"
#include "diagnosis/keys/ledger.hpp"

namespace mcpcanary {

/// One token, and every answer that a target gave it in one round.
struct Trial {
  /// Empty for a request without a token.
  std::optional<TokenFacts> token;
  std::vector<Answer> answers;

  KeyStatus key_status = KeyStatus::unknown;
  /// Whether this target accepted this very token, or any token of its key, in an earlier round.
  bool token_accepted_before = false;
  bool key_accepted_before = false;
  /// Introspection's answer, if it was asked and gave one.
  std::optional<bool> active;
  /// What the monitor's own validation found.
  std::vector<std::string> problems;

  const Answer& first() const { return answers.front(); }
  const Answer& last() const { return answers.back(); }
  bool always(bool (Answer::*test)() const) const;
  bool ever(bool (Answer::*test)() const) const;
  /// Refused at some step, and let past that step at another try.
  bool inconsistent() const;
  /// The first refusal, or else the first answer.
  const Answer& main_answer() const;
  /// Whether its key is known to have gone, for good or from some replies, while its tokens were valid.
  bool key_gone() const { return key_status == KeyStatus::removed_early || key_status == KeyStatus::inconsistent; }
};

/// Everything that one probe of a target, with its experiment, found. The probe supplies the target, the tokens and
/// their answers, and the correlator adds the rest.
struct Evidence {
  std::string target;
  std::string credential;
  std::string issuer;
  bool static_token = false;
  Time now{};

  Trial current;
  /// Minted after the current token failed.
  std::optional<Trial> fresh;
  std::vector<Trial> witnesses;
  /// The answer to a request without a token, asked after a 5xx.
  std::optional<Answer> anonymous;

  bool jwks_failing = false;
  bool token_endpoint_failing = false;

  std::optional<Time> last_healthy;
  /// How many of the nineteen probes before this one had a token refused and then accepted again.
  int earlier_brief_refusals = 0;
  /// The cause of the open incident that explains this target.
  std::optional<Cause> open_cause;
  /// The id of the key of an open incident that the target has joined, or whose token it refuses.
  std::string open_key;

  /// The token that a user who signs in now would have.
  const Trial& leading() const { return fresh ? *fresh : current; }
  /// Whether a refusal of this older token would be no fault of the server's.
  bool refusal_expected(const Trial& trial) const;
  std::vector<const Trial*> trials() const;
  std::vector<Trial*> trials();
};

}  // namespace mcpcanary
