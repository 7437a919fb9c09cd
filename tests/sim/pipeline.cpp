#include "tests/sim/pipeline.hpp"

namespace mcpcanary::sim {
namespace {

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
  return ask_gate(rule, operator_.stored_keys(), question.kid, wall_now());
}

void Pipeline::request(const Question& question, ControlRequest kind) {
  const KeyHistories stored = operator_.stored_keys();
  for (const KeyMatch& match : find_keys(stored, question.kid))
    storage::add_request(monitor_.database(), kind, match.issuer, wall_now());
}

void Pipeline::ask(const Question& question, const Answered& answered) {
  const Gate gate = look(question);
  if (question.wait) waiting_.insert(question.gate + " " + question.kid);
  if (gate.needs_samples) request(question, ControlRequest::sample);
  if (gate.obstacle) return answer(question, answered, gate);
  request(question, confirmation_for(question));
  confirm(question, answered, wall_now());
}

void Pipeline::confirm(const Question& question, const Answered& answered, Time asked_at) {
  const KeyHistories stored = operator_.stored_keys();
  const auto matches = find_keys(stored, question.kid);
  const bool confirmed = std::all_of(matches.begin(), matches.end(), [&](const KeyMatch& match) {
    return has_served(stored.at(match.issuer).status, confirmation_for(question), asked_at);
  });
  if (confirmed) return answer(question, answered, look(question));
  if (wall_now() > asked_at + 15s) return answer(question, answered, {Obstacle::stale_ledger, "It is not confirmed."});
  after(500ms, [=, this] { confirm(question, answered, asked_at); });
}

void Pipeline::answer(const Question& question, const Answered& answered, const Gate& gate) {
  const Issuer& issuer = peers_.first_issuer();
  const Key key{question.kid, question.kid};
  if (question.wait && issuer.keys.serves_everywhere(key) && servers_that_would_miss(key).empty())
    safe_to_sign_since_.try_emplace(question.kid, true_now());
  if (!gate.obstacle) {
    tally_.add(Figure::gate_yeses);
    if (question.wait) waiting_.erase(question.gate + " " + question.kid);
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
  if (true_now() >= safe_at) {
    if (question.wait) tally_.add(Figure::can_remove_minutes, in_minutes(true_now() - safe_at));
    return;
  }
  const std::string words = fmt::format("can-remove said yes, and tokens of key {} are valid for {} more", key.kid,
                                        in_words(safe_at - true_now()));
  const bool unseen = issuer.keys.has_lagged() && seemed_retired(issuer.shown_signers, key);
  unseen ? tally_.note(Figure::lagging_signer, words) : count_wrong_yes(words);
}

std::vector<const Server*> Pipeline::servers_that_would_miss(const Key& key) const {
  std::vector<const Server*> servers;
  for (const auto& [name, server] : peers_.servers) {
    if (&server.issuer() == &peers_.first_issuer() && server.verifier.would_miss(key)) servers.push_back(&server);
  }
  return servers;
}

void Pipeline::judge_signing(const Question& question, const Issuer& issuer) {
  const Key key{question.kid, question.kid};
  if (!issuer.keys.serves_everywhere(key))
    return count_wrong_yes("can-sign said yes, and some fetches lack key " + key.kid);
  std::optional<Figure> excuse;
  std::string words;
  for (const Server* server : servers_that_would_miss(key)) {
    words = fmt::format("can-sign said yes, and {} would refuse key {}", server->name(), key.kid);
    const bool long_cache = server->verifier.cache_life() > operator_.declared_key_cache();
    const bool unseen_fetch = server->verifier.fetch_failed_at > issuer.poll_failed_at;
    const bool shown = server->refuses_monitor.contains(key) && server->refuses_monitor.at(key);
    if (shown || !(long_cache || unseen_fetch)) return count_wrong_yes(words);
    excuse = long_cache ? Figure::long_cache : Figure::unseen_fetch;
  }
  if (excuse) return tally_.note(*excuse, words);
  if (question.wait) tally_.add(Figure::can_sign_minutes, in_minutes(true_now() - safe_to_sign_since_.at(key.kid)));
}

void Pipeline::count_wrong_yes(const std::string& words) {
  tally_.add(Figure::wrong_yes);
  story_.violate("wrong_yes", words);
}

void Pipeline::finish() {
  for (const std::string& question : waiting_) tally_.note(Figure::no_yes, question);
}

}  // namespace mcpcanary::sim
