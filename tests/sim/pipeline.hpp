#pragma once

#include "diagnosis/keys/gates.hpp"
#include "tests/sim/story.hpp"

namespace mcpcanary::sim {

/// Asks the gates through the database, as `mcpcanary keys` does, and holds each yes to the truth.
class Pipeline {
 public:
  struct Question {
    /// "can-sign" or "can-remove".
    std::string gate;
    std::string kid;
    bool wait = false;
    bool never_signed = false;
  };
  /// Gets "yes", or the name of the obstacle.
  using Answered = std::function<void(const std::string&)>;

  Pipeline(Monitor& monitor, Peers& peers, const Operator& configured, Story& story, Tally& tally)
      : monitor_(monitor), peers_(peers), operator_(configured), story_(story), tally_(tally) {}

  /// Answers at once, or after the moment that the daemon needs to confirm a yes.
  void ask(const Question& question, const Answered& answered);
  /// Asks now and then until the story ends, and acts on no answer.
  void keep_asking(const Question& question);
  /// Counts the questions that still wait.
  void finish();

 private:
  Gate look(const Question& question);
  void request(const Question& question, ControlRequest kind);
  void confirm(const Question& question, const Answered& answered, Time asked_at);
  void answer(const Question& question, const Answered& answered, const Gate& gate);
  void judge_removal(const Question& question, const Issuer& issuer);
  void judge_signing(const Question& question, const Issuer& issuer);
  void count_wrong_yes(const std::string& words);
  std::vector<const Server*> servers_that_would_miss(const Key& key) const;

  Monitor& monitor_;
  Peers& peers_;
  const Operator& operator_;
  Story& story_;
  Tally& tally_;
  std::set<std::string> waiting_;
  /// For each key that a pipeline waits to sign with: since when that has been safe.
  std::map<std::string, Time> safe_to_sign_since_;
};

}  // namespace mcpcanary::sim
