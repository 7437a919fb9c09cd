#include "tests/sim/pipeline.hpp"

namespace mcpcanary::sim {
namespace {

void after(Duration delay, std::function<void()> step) {
  VirtualClock::current()->schedule(steady_now() + delay, std::move(step));
}

ControlRequest confirmation_for(const Pipeline::Question& question) {
  return question.gate == "can-sign" ? ControlRequest::survey : ControlRequest::refresh;
}

/// Whether the monitor has been given a token of this key, then one of another, and never again one of this.
bool seemed_retired(const std::vector<Key>& shown, const Key& key) {
  const auto other = [&](const Key& signer) { return signer != key; };
  const auto first = std::find(shown.begin(), shown.end(), key);
  const auto successor = std::find_if(first, shown.end(), other);
  return successor != shown.end() && std::all_of(successor, shown.end(), other);
}

}  // namespace

Gate Pipeline::look(const Question& question) {
  if (question.gate != "can-sign" && question.gate != "can-remove") throw BadLine("there is no gate " + question.gate);
  if (!monitor_.running()) return {Obstacle::stale_ledger, "The daemon is not running."};
  const GateRule rule = question.gate == "can-sign" ? can_sign : question.never_signed ? can_remove_unused : can_remove;
  return ask_gate(rule, storage::load_issuers(monitor_.database()), question.kid, wall_now());
}

void Pipeline::request(const Question& question, ControlRequest kind) {
  const KeyHistories stored = storage::load_issuers(monitor_.database());
  for (const KeyMatch& match : find_keys(stored, question.kid))
    storage::add_request(monitor_.database(), kind, match.issuer, wall_now());
}

void Pipeline::ask(const Question& question, const Answered& answered) {
  const Gate gate = look(question);
  if (gate.needs_samples) request(question, ControlRequest::sample);
  if (gate.obstacle) return answer(question, answered, gate);
  request(question, confirmation_for(question));
  confirm(question, answered, wall_now());
}

void Pipeline::confirm(const Question& question, const Answered& answered, Time asked_at) {
  const KeyHistories stored = storage::load_issuers(monitor_.database());
  const auto matches = find_keys(stored, question.kid);
  const bool confirmed = std::all_of(matches.begin(), matches.end(), [&](const KeyMatch& match) {
    return has_served(stored.at(match.issuer).status, confirmation_for(question), asked_at);
  });
  if (confirmed) return answer(question, answered, look(question));
  if (wall_now() > asked_at + 15s) return answer(question, answered, {Obstacle::stale_ledger, "It is not confirmed."});
  after(500ms, [=, this] { confirm(question, answered, asked_at); });
}

void Pipeline::answer(const Question& question, const Answered& answered, const Gate& gate) {
  ++record_.gate_answers;
  const Issuer& issuer = peers_.issuers.begin()->second;
  if (question.wait && is_safe_to_sign(issuer, {question.kid, question.kid}, false)) {
    safe_to_sign_since_.try_emplace(question.kid, wall_now());
  }
  if (!gate.obstacle) {
    ++record_.gate_yeses;
    story_.tell(fmt::format("{} says yes: {}", question.gate, gate.explanation));
    question.gate == "can-sign" ? judge_signing(question, issuer) : judge_removal(question, issuer);
  }
  if (gate.obstacle && question.wait) return after(20s, [=, this] { ask(question, answered); });
  answered(gate.obstacle ? name_of(*gate.obstacle) : "yes");
}

void Pipeline::keep_asking(const Question& question) {
  ask(question, [=, this](const std::string& answer) {
    // Each yes costs mints, so a script that asked without end would be a fault of its own.
    after(answer == "yes" ? 15min : 1min, [=, this] { keep_asking(question); });
  });
}

void Pipeline::judge_removal(const Question& question, const Issuer& issuer) {
  const Key key{question.kid, question.kid};
  const auto last_signing = issuer.keys.last_signing(key);
  if (!last_signing) return;
  const Time safe_at = *last_signing + issuer.lifetime();
  if (wall_now() >= safe_at) {
    if (question.wait) record_.gate_delays.push_back({question.gate, wall_now() - safe_at});
  } else if (issuer.keys.has_lagged() && seemed_retired(issuer.shown_signers, key)) {
    ++record_.unknowable_yeses;
  } else {
    story_.violate("wrong_yes", fmt::format("can-remove said yes, and tokens of key {} are valid for {} more", key.kid,
                                            in_words(safe_at - wall_now())));
  }
}

bool Pipeline::is_safe_to_sign(const Issuer& issuer, const Key& key, bool knowably) const {
  return issuer.keys.serves_everywhere(key) &&
         std::none_of(peers_.servers.begin(), peers_.servers.end(), [&](const auto& entry) {
           const Server& server = entry.second;
           return server.verifier.would_miss(key) && (!knowably || server.refused_to_monitor.contains(key));
         });
}

void Pipeline::judge_signing(const Question& question, const Issuer& issuer) {
  const Key key{question.kid, question.kid};
  if (!is_safe_to_sign(issuer, key, true)) {
    story_.violate("wrong_yes", fmt::format("can-sign said yes, and a server would refuse key {}", key.kid));
  } else if (!is_safe_to_sign(issuer, key, false)) {
    ++record_.unknowable_yeses;
  } else if (question.wait) {
    record_.gate_delays.push_back({question.gate, wall_now() - safe_to_sign_since_.at(key.kid)});
  }
}

}  // namespace mcpcanary::sim
