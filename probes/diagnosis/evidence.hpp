#pragma once

#include "probes/diagnosis/answer.hpp"
#include "probes/diagnosis/ledger.hpp"

namespace mcpcanary {

/// One token, and every answer that a target gave it in one round.
struct Trial {
  /// Null for a request without a token.
  oauth::TokenPointer token;
  std::vector<Answer> answers;

  Standing standing = Standing::unknown;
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
  bool wavered() const;
  /// The first refusal, or else the first answer.
  const Answer& complaint() const;
};

/// Everything that one probe of a target, with its experiment, found.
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
  /// In the nineteen probes before this one.
  int earlier_strays = 0;
  /// The cause of the open incident that explains this target, and the id of the key that it concerns.
  std::optional<Cause> standing_cause;
  std::string standing_key;

  /// The token that a user who signs in now would have.
  const Trial& leading() const { return fresh ? *fresh : current; }
  std::vector<const Trial*> trials() const;
  std::vector<Trial*> trials();
};

}  // namespace mcpcanary
