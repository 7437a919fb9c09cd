#include "tests/sim/world.hpp"

#include <list>

#include "base/text.hpp"
#include "tests/sim/story.hpp"

namespace mcpcanary::sim {
namespace {

Line without_first_words(Line line, std::size_t count) {
  line.words.erase(line.words.begin(),
                   line.words.begin() + static_cast<std::ptrdiff_t>(std::min(count, line.words.size())));
  return line;
}

class World {
 public:
  World(std::uint64_t seed, bool idle_reloads)
      : clock_(story_start, seed), seed_(seed), network_(seed << 8U), monitor_(network_), operator_(monitor_, peers_) {
    network_.on_request = std::bind_front(&World::see_request, this);
    network_.on_reply = std::bind_front(&Story::see_reply, &story_);
    if (idle_reloads) idle_reloads_.emplace(seed);
    add_receiver("pager");
  }

  Record play(const Scenario& scenario) {
    const Instant start = steady_now();
    Instant end = start;
    for (const Line& line : scenario) {
      if (!line.time) {
        explaining_errors(line, [&] { declare(line); });
        continue;
      }
      end = std::max(end, start + *line.time);
      clock_.schedule(start + *line.time, [this, line] { perform(line); });
    }
    monitor_.start();
    if (idle_reloads_) reload_now_and_then();
    do {
      monitor_.run_ready();
    } while (clock_.run_next(end));
    return finish();
  }

 private:
  // ---- Setting up

  void declare(const Line& line) {
    const std::string kind = line.word(0);
    const std::string name = line.word(1);
    Options options(line.options);
    if (kind == "config") return operator_.set_top_level(options);
    if (name.empty() || identifier(name) != name) throw BadLine("it needs a name of letters and digits");
    if (kind == "credential") return operator_.set_credential(name, options);
    if (kind == "target") return operator_.set_target(name, options);
    if (kind == "file") return operator_.write_file(name, line.word(2));
    if (hosts_.contains(name)) throw BadLine("there is another host called " + name);
    if (kind == "issuer") {
      add_host(peers_.issuers.try_emplace(name, name).first->second);
    } else if (kind == "server") {
      add_server(name, options);
    } else if (kind == "receiver") {
      add_receiver(name);
    } else {
      throw BadLine("a line without a time declares an issuer, server, receiver, credential, target, file or config");
    }
    set(name, options);
  }

  void add_host(Host& host) {
    hosts_[host.name()] = &host;
    network_.add(host);
  }

  void add_server(const std::string& name, Options& options) {
    std::string issuer;
    options("trusts", issuer);
    Server& server = peers_.servers.try_emplace(name, name, peers_.issuer(issuer)).first->second;
    add_host(server);
    users_.emplace_back(server, seed_ * 100 + users_.size(), [this](const Harm& harm) { story_.see_harm(harm); });
  }

  void add_receiver(const std::string& name) {
    Receiver& receiver = receivers_.emplace_back(name, [this, name](const Alert& alert) {
      story_.tell(fmt::format("{} hears that incident {} {} ({}, {}): {}", name, alert.incident, name_of(alert.event),
                              name_of(alert.cause), name_of(alert.severity), alert.words));
    });
    add_host(receiver);
    operator_.add_receiver(receiver);
  }

  void set(const std::string& host, Options& options) {
    if (!hosts_.contains(host)) throw BadLine("there is no host " + host);
    hosts_[host]->set(options);
    options.expect_no_more();
  }

  // ---- Steps

  static void explaining_errors(const Line& line, const std::function<void()>& step) {
    try {
      step();
    } catch (const BadLine& error) {
      throw BadLine(fmt::format("line {}, \"{}\": {}", line.number, line.text, error.what()));
    }
  }

  void perform(const Line& line) {
    std::string text = join(line.words, " ");
    for (const auto& [name, value] : line.options) text += fmt::format(" {}={}", name, value);
    if (line.word(0) != "when") story_.tell("> " + text);
    explaining_errors(line, [&] { dispatch(line); });
  }

  void dispatch(const Line& line) {
    const std::string subject = line.word(0);
    Options options(line.options);
    if (subject == "end") return;
    if (subject == "when") return wait_for(line);
    if (subject == "expect") return expect(line, options);
    if (subject == "check") return check(line);
    if (subject == "monitor") return step_of_monitor(line, options);
    if (line.word(1) == "set") return set(subject, options);
    if (line.word(1) == "flush") return peers_.server(subject).flush();
    step_of_issuer(peers_.issuer(subject), line);
  }

  void step_of_issuer(Issuer& issuer, const Line& line) {
    const std::string verb = line.word(1);
    const Key key{line.word(2), line.word(3).empty() ? line.word(2) : line.word(3)};
    if (verb == "publish") return issuer.publish(key);
    if (verb == "sign") return issuer.sign_with(key);
    if (verb == "remove") return issuer.remove(key.kid, key.material);
    if (verb == "revoke") return issuer.revoke(line.word(2));
    if (verb != "leak") throw BadLine("an issuer cannot " + verb);
    issuer.stolen.insert(key.material);
  }

  void step_of_monitor(const Line& line, Options& options) {
    const std::string verb = line.word(1);
    const std::string name = line.word(2);
    if (verb == "crash" || verb == "stop") return take_down(verb == "crash", options);
    if (verb == "compromised") return operator_.mark_compromised(name);
    if (verb == "renew-token") return operator_.renew_token(name, 365 * one_day);
    if (verb == "file") return operator_.write_file(name, line.word(3));
    if (verb == "cut-off" || verb == "reconnect") {
      network_.cut_off = verb == "cut-off";
      return;
    }
    if (verb == "credential" || verb == "target") {
      declare(without_first_words(line, 1));
    } else if (verb == "drop" || verb == "restore") {
      operator_.set_watched(name, verb == "restore");
    } else if (verb != "reload") {
      throw BadLine("the monitor cannot " + verb);
    }
    const auto reloaded = monitor_.reload();
    if (!reloaded && !operator_.has_removed_a_file()) throw BadLine(reloaded.error());
  }

  void take_down(bool crash, Options& options) {
    Duration downtime = 5s;
    bool unattended = false;
    options("for", downtime);
    options("unattended", unattended);
    options.expect_no_more();
    if (!monitor_.running() || (!record_.downtimes.empty() && wall_now() < record_.downtimes.back().second)) return;
    if (crash && !unattended) operator_.renew_interrupted_refresh_tokens(network_);
    crash ? monitor_.crash() : monitor_.stop();
    // A clean stop takes up to 2.5 s.
    downtime += crash ? 0s : 3s;
    record_.downtimes.emplace_back(wall_now(), wall_now() + downtime);
    clock_.schedule(steady_now() + downtime, [this] {
      story_.tell("the monitor starts");
      monitor_.start();
    });
  }

  /// "when asked HOST DELAY STEP", "when refreshing ISSUER DELAY STEP" or "when GATE KID DELAY STEP"
  void wait_for(const Line& line) {
    const auto delay = parse_duration(line.word(3));
    if (!delay) throw BadLine(delay.error());
    const auto go_on = [this, step = without_first_words(line, 4), delay = *delay] {
      clock_.schedule(steady_now() + delay, [this, step] { perform(step); });
    };
    if (line.word(1) == "asked" || line.word(1) == "refreshing") {
      triggers_.push_back({line.word(2), line.word(1) == "refreshing", go_on});
    } else if (monitor_.running() && operator_.obstacle(line.word(1), line.word(2)).empty()) {
      go_on();
    } else {
      clock_.schedule(steady_now() + 20s, [this, line] { wait_for(line); });
    }
  }

  void expect(const Line& line, Options& options) {
    if (line.word(1) == "end") {
      if (record_.expectations.empty()) throw BadLine("no incident is expected");
      Expectation& expected = record_.expectations.back();
      expected.repaired_at = wall_now();
      expected.resolution = join(without_first_words(line, 2).words, " ");
      options("within", expected.ends_within);
    } else {
      const auto cause = from_name<Cause>(line.word(1));
      if (!cause) throw BadLine("there is no cause " + line.word(1));
      Expectation& expected = record_.expectations.emplace_back(Expectation{*cause, wall_now()});
      options("within", expected.within);
      options("critical_within", expected.critical_within);
      options("also", expected.also);
    }
    options.expect_no_more();
  }

  /// "check WHAT NAME VALUE"
  void check(const Line& line) {
    const std::string found = look_up(line.word(1), line.word(2));
    if (found != line.word(3)) story_.violate("scenario", fmt::format("\"{}\" found {}", line.text, found));
  }

  std::string look_up(const std::string& what, const std::string& name) {
    if (what.starts_with("can-")) {
      const std::string obstacle = operator_.obstacle(what, name);
      return obstacle.empty() ? "yes" : obstacle;
    }
    if (!monitor_.running()) return "a monitor that is down";
    const Snapshot snapshot = monitor_.snapshot();
    for (const auto& target : snapshot.targets) {
      if (target->settings->name == name && what == "witnesses") return std::to_string(target->witnesses);
    }
    for (const KeySetStatus& set : snapshot.key_sets) {
      for (const KeyRecord& record : set.ledger.records()) {
        if (record.key.kid != name || what != "key") continue;
        return record.removed_at ? name_of(record.removal) : name_of(set.ledger.state(record, wall_now()));
      }
    }
    return "no such thing";
  }

  // ---- Reacting to requests

  void see_request(const Host& host, const http::Request& request) {
    story_.see_request(host, request);
    std::erase_if(triggers_, [&](const Trigger& trigger) {
      const bool fires =
          trigger.host == host.name() && (!trigger.only_refresh || contains(request.body, "refresh_token="));
      if (fires) trigger.go_on();
      return fires;
    });
    if (idle_reloads_ && (*idle_reloads_)() % 16 == 0) {
      clock_.schedule(steady_now() + Duration((*idle_reloads_)() % 80), [this] { monitor_.reload(); });
    }
  }

  void reload_now_and_then() {
    clock_.schedule(steady_now() + Duration((*idle_reloads_)() % 240'000), [this] {
      monitor_.reload();
      reload_now_and_then();
    });
  }

  Record finish() {
    monitor_.crash();
    for (const Receiver& receiver : receivers_) record_.alerts[receiver.name()] = receiver.alerts();
    record_.stored_incidents = storage::list_incidents(monitor_.database(), {.limit = -1});
    story_.finish();
    return std::move(record_);
  }

  /// A step that waits for the monitor's next request to a host.
  struct Trigger {
    std::string host;
    bool only_refresh;
    std::function<void()> go_on;
  };

  VirtualClock clock_;
  std::uint64_t seed_;
  Record record_;
  Network network_;
  Peers peers_;
  std::list<Receiver> receivers_;
  std::list<Users> users_;
  std::map<std::string, Host*> hosts_;
  std::vector<Trigger> triggers_;
  std::optional<std::mt19937_64> idle_reloads_;
  Monitor monitor_;
  Operator operator_;
  Story story_{record_, peers_, operator_, monitor_.folder()};
};

}  // namespace

Record play(const Scenario& scenario, std::uint64_t seed, bool idle_reloads) {
  return World(seed, idle_reloads).play(scenario);
}

}  // namespace mcpcanary::sim
