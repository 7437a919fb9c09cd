#include "diagnosis/answer.hpp"

#include <fmt/core.h>

namespace mcpcanary {
namespace {

/// Not sent, throttled or timed out.
bool shows_nothing(const Answer& answer) {
  return answer.status == 0 || answer.status == 408 || answer.rate_limited() || answer.timed_out();
}

}  // namespace

std::string Answer::shape() const { return fmt::format("{} {:d}{:d} {}", status, web_page, about_token, redirect); }

bool needs_control(const Answer& forged) { return forged.failure && !forged.refused() && !shows_nothing(forged); }

Enforcement judge_forgery(const Answer& forged, const std::optional<Answer>& control, bool control_near_expiry) {
  if (!forged.failure) return Enforcement::let_in;
  const bool refused =
      forged.refused() || (needs_control(forged) && control && (control->accepted() || control_near_expiry));
  return refused ? Enforcement::refused : Enforcement::no_evidence;
}

}  // namespace mcpcanary
