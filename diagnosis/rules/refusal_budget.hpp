#pragma once

#include <array>

#include "diagnosis/evidence.hpp"

namespace mcpcanary {

/// Servers ban a client that is refused too often, commonly five times in ten minutes. This keeps one target's
/// refusals to four in ten intervals, by leaving out the requests that can wait.
class RefusalBudget {
 public:
  static constexpr int most = 4;

  /// How many more refusals fit.
  int room(Duration interval, Instant now) const;
  void spend(Duration interval, Instant now);
  /// Whether there has lately been a refusal for which it had no room.
  bool overdrawn(Duration interval, Instant now) const { return now - overdrawn_at_ <= interval * 21 / 2; }
  bool refused_since(Instant time) const { return times_.front() > time; }

  /// Whether a token's first answer is the refusal that it got last time.
  bool is_repeat(const Trial& trial) const;
  /// The answer to reuse for a witness; null if it should be presented. The current token has been already.
  const Answer* standing_refusal(const Trial& witness, const Evidence& evidence, Duration interval, Moment now) const;
  /// Takes in a finished round.
  void remember(const Evidence& evidence, Moment now);

 private:
  struct Refused {
    std::string token_id;
    Answer answer;
    Moment at;
    /// Another token worked at the time.
    bool controlled = false;
  };

  const Refused* find(const Trial& trial) const;

  /// The latest first.
  std::array<std::optional<Instant>, most> times_;
  Instant overdrawn_at_ = long_ago;
  std::vector<Refused> refused_;
};

}  // namespace mcpcanary
