#include <unistd.h>

#include <iostream>
#include <thread>

#include "base/json.hpp"
#include "daemon/commands/ledger_client.hpp"
#include "daemon/commands/setup.hpp"

namespace mcpcanary::commands {
namespace {

class GateQuery {
 public:
  GateQuery(const LedgerClient& ledgers, GateRule rule, ControlRequest needed, const KeysRequest& request)
      : ledgers_(ledgers), rule_(rule), needed_(needed), request_(request) {}

  Gate decide() {
    const Instant deadline = steady_now() + request_.timeout.value_or(3650 * one_day);
    if (!ledgers_.daemon_running())
      return {Obstacle::stale_ledger, "The daemon is not running, so the ledger is stale."};
    Gate gate = look();
    // The daemon may not have seen a script's last step yet. Any other no is given without a mint, since scripts poll.
    const bool behind = gate.obstacle == Obstacle::unknown_key || gate.obstacle == Obstacle::not_published;
    if (behind) ledgers_.refresh(ControlRequest::survey, request_.kid);
    if (request_.wait && gate.obstacle == Obstacle::still_signing) ledgers_.refresh(needed_, request_.kid);
    for (gate = confirmed_look(); request_.wait && worth_waiting(gate) && steady_now() < deadline;
         gate = confirmed_look()) {
      show_progress(gate);
      std::this_thread::sleep_for(200ms);
    }
    if (!shown_.empty() && on_terminal_) std::cerr << "\r\x1b[K";
    return gate;
  }

 private:
  static bool worth_waiting(const Gate& gate) {
    return gate.obstacle && gate.obstacle != Obstacle::unknown_key && gate.obstacle != Obstacle::no_grace_period &&
           gate.obstacle != Obstacle::compromised;
  }

  Gate look() {
    Gate gate = ask_gate(rule_, ledgers_.read(), request_.kid, wall_now());
    if (gate.needs_samples && steady_now() >= next_request_) {
      ledgers_.ask_for_samples(request_.kid);
      next_request_ = steady_now() + 30s;
    }
    return gate;
  }

  /// A key may have begun signing since the last mint, so a yes needs a new one.
  Gate confirmed_look() {
    if (Gate gate = look(); gate.obstacle) return gate;
    const auto refreshed = ledgers_.refresh(needed_, request_.kid);
    return refreshed ? look() : Gate{Obstacle::stale_ledger, "That cannot be confirmed: " + refreshed.error() + "."};
  }

  void show_progress(const Gate& gate) {
    const std::string line =
        gate.opens_at ? in_words(std::chrono::ceil<std::chrono::seconds>(*gate.opens_at - wall_now())) + " to go"
                      : "waiting";
    const bool news = std::exchange(obstacle_, gate.obstacle) != gate.obstacle;
    if (news) remark((on_terminal_ ? "\r\x1b[K" : "") + gate.explanation);
    if (on_terminal_ && (news || line != shown_)) std::cerr << "\r\x1b[K" << line;
    if (!on_terminal_ && line != shown_ && steady_now() >= next_line_) {
      remark(line);
      next_line_ = steady_now() + 1min;
    }
    shown_ = line;
  }

  const LedgerClient& ledgers_;
  GateRule rule_;
  ControlRequest needed_;
  const KeysRequest& request_;
  bool on_terminal_ = isatty(STDERR_FILENO) == 1;
  std::optional<Obstacle> obstacle_;
  std::string shown_;
  Instant next_line_;
  Instant next_request_;
};

Exit answer_gate(const Common& common, const KeysRequest& request, GateRule rule, ControlRequest needed) {
  return with_database(common, [&](const Settings& settings, storage::Database& database) {
    const LedgerClient ledgers(settings, database, request.issuer);
    const Gate gate = GateQuery(ledgers, rule, needed, request).decide();
    if (common.json) {
      say_json({{"kid", request.kid},
                {"ok", !gate.obstacle},
                {"obstacle", gate.obstacle},
                {"summary", gate.explanation},
                {"safe_at", time_or_null(gate.opens_at)},
                {"wait_seconds",
                 gate.opens_at ? Json(std::max(0.0, std::ceil(in_seconds(*gate.opens_at - wall_now())))) : Json()}});
    } else {
      say("{} {}", gate.obstacle ? painted("No.", Tone::bad) : painted("Yes.", Tone::good), gate.explanation);
    }
    return gate.obstacle ? Exit::failed : Exit::healthy;
  });
}

}  // namespace

Exit gate_signing(const Common& common, const KeysRequest& request) {
  return answer_gate(common, request, can_sign, ControlRequest::survey);
}

Exit gate_removal(const Common& common, const KeysRequest& request) {
  return answer_gate(common, request, request.never_signed ? can_remove_unused : can_remove, ControlRequest::refresh);
}

}  // namespace mcpcanary::commands
