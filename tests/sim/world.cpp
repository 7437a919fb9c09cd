#include "tests/sim/world.hpp"

#include <list>

#include "tests/sim/checks.hpp"
#include "tests/sim/judge/expectations.hpp"
#include "tests/sim/models/prometheus.hpp"
#include "tests/sim/models/users.hpp"
#include "tests/sim/plain_monitor.hpp"

namespace mcpcanary::sim {
namespace {

class World {
 public:
  World(std::uint64_t seed, bool idle_reloads)
      : clock_(story_start, seed), seed_(seed), network_(seed << 8U), monitor_(network_), operator_(monitor_, peers_) {
    network_.on_request = std::bind_front(&World::see_request, this);
    network_.on_reply = std::bind_front(&World::see_reply, this);
    if (idle_reloads) idle_reloads_.emplace(seed);
    hosts_["monitor"] = &network_.way_out;
    add_receiver("pager");
  }

  Record play(const Scenario& scenario) {
    Duration length{};
    for (const Line& line : scenario) {
      line.time ? after(*line.time, [this, line] { perform(line); }) : explaining_errors(line, [&] { declare(line); });
      length = std::max(length, line.time.value_or(0s));
    }
    for (auto& [name, server] : peers_.servers) {
      const std::uint64_t luck = scramble(~seed_, plain_monitors_.size());
      plain_monitors_.try_emplace(name, server, network_.way_out, operator_.uses_proxy(), luck, plain_conduct_);
    }
    monitor_.start();
    if (idle_reloads_) reload_now_and_then();
    play_each_second();
    run_for(length);
    judge(length);
    if (record_.composed.empty()) expectations_.check_all();
    await_deliveries();
    monitor_.crash();
    story_.finish(monitor_.database());
    return std::move(record_);
  }

 private:
  void run_for(Duration length) {
    const Instant end = steady_now() + length;
    do {
      monitor_.run_ready();
    } while (clock_.run_next(end));
  }

  // ---- Setting up

  void declare(const Line& line) {
    const std::string kind = line.word(0);
    const std::string name = line.word(1);
    Options options(line.options);
    if (kind == "seed") {
      options("interrupt_every", record_.interrupt_every);
      return options("composed", record_.composed);
    }
    if (name.empty() || identifier(name) != name) throw BadLine("it needs a name of letters and digits");
    if (kind == "credential") return operator_.set_credential(name, options);
    if (kind == "target") return operator_.set_target(name, options);
    if (hosts_.contains(name)) throw BadLine("there is another host called " + name);
    if (kind == "issuer") {
      add_host(peers_.issuers.try_emplace(name, name, seed_).first->second);
    } else if (kind == "gateway") {
      add_host(peers_.gateways.try_emplace(name, name).first->second);
    } else if (kind == "address") {
      hosts_[name] = &addresses_.try_emplace(name, name, true).first->second;
    } else if (kind == "server") {
      add_server(name, options);
    } else if (kind == "prometheus") {
      add_host(prometheus_.emplace_back(name, peers_.servers, seed_));
      monitor_.config["prometheus"]["url"] = prometheus_.back().origin();
    } else if (kind == "receiver") {
      add_receiver(name);
    } else {
      throw BadLine("a line without a time declares a host, a credential, a target or the seed");
    }
    std::string address;
    if (kind != "address") options("at", address);
    if (!address.empty()) host(name).address = &named(addresses_, address, "address");
    set(name, options);
  }

  Host& host(const std::string& name) { return *named(hosts_, name, "host"); }

  void add_host(Host& host) {
    hosts_[host.name()] = &host;
    network_.add(host);
  }

  void add_server(const std::string& name, Options& options) {
    std::string issuer;
    std::string behind;
    options("trusts", issuer);
    options("behind", behind);
    Gateway* gateway = behind.empty() ? nullptr : &named(peers_.gateways, behind, "gateway");
    Server& server = peers_.servers.try_emplace(name, name, peers_.issuer(issuer), gateway, seed_).first->second;
    add_host(server);
    users_.emplace_back(server, scramble(seed_, users_.size()), record_.harms);
  }

  void add_receiver(const std::string& name) {
    Receiver& receiver = receivers_.emplace_back(name, [this, name](const Alert& alert) {
      story_.tell(fmt::format("{} hears that incident {} {} ({}, {}): {}", name, alert.incident, name_of(alert.event),
                              name_of(alert.cause), name_of(alert.severity), alert.words));
    });
    add_host(receiver);
    operator_.add_receiver(receiver);
  }

  void set(const std::string& name, Options& options) {
    host(name).set(options);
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
    if (subject == "expect") return expectations_.expect(line, options);
    if (subject == "check") return checks_.check(line, options);
    if (subject == "ask") return pipeline_.keep_asking({line.word(1), line.word(2)});
    if (line.word(1) == "fail") return host(subject).fail(line.word(2), options);
    if (line.word(1) == "mend") return host(subject).mend();
    if (subject == "monitor") return step_of_monitor(line, options);
    if (line.word(1) == "set") return set(subject, options);
    if (line.word(1) == "flush") return peers_.server(subject).verifier.flush();
    step_of_issuer(peers_.issuer(subject), line, options);
  }

  static void step_of_issuer(Issuer& issuer, const Line& line, Options& options) {
    const std::string verb = line.word(1);
    const Key key{line.word(2), line.word(3).empty() ? line.word(2) : line.word(3)};
    std::string server;
    Duration over = 5min;
    options("for", server);
    options("over", over);
    options.expect_no_more();
    if (verb == "publish") return issuer.keys.publish(key);
    if (verb == "sign") return issuer.keys.sign_with(key, server);
    if (verb == "remove") return issuer.keys.remove(key);
    if (verb == "roll") return issuer.keys.roll_out(key, over);
    if (verb == "forget") return issuer.forget_clients();
    if (verb == "revoke") return issuer.revoke(line.word(2));
    if (verb != "leak") throw BadLine("an issuer cannot " + verb);
    issuer.stolen.insert(key.material);
  }

  void step_of_monitor(const Line& line, Options& options) {
    const std::string verb = line.word(1);
    const std::string name = line.word(2);
    if (verb == "crash" || verb == "stop") return take_down(verb == "crash", options);
    if (verb == "clock") {
      expect_one_of(name, {"forward", "back"});
      return clock_.step(duration_in(line.word(3)) * (name == "back" ? -1 : 1));
    }
    if (verb == "credential" || verb == "target") {
      declare(line.without_words(1));
    } else if (verb == "rename") {
      operator_.rename_credential(name);
    } else if (verb == "drop" || verb == "restore") {
      operator_.set_watched(name, verb == "restore");
    } else if (verb == "break-file" || verb == "mend-file") {
      operator_.set_team_file_broken(verb == "break-file");
    } else if (verb != "reload") {
      return operator_.run_command(verb, name);
    }
    if (const auto reloaded = monitor_.reload(); !reloaded) throw BadLine(reloaded.error());
  }

  void take_down(bool crash, Options& options) {
    Duration downtime = 5s;
    options("for", downtime);
    options.expect_no_more();
    if (!monitor_.running() || (!record_.downtimes.empty() && true_now() < record_.downtimes.back().second)) return;
    for (const auto& [name, issuer] : peers_.issuers) {
      if (crash && network_.is_refreshing(issuer)) lose_refresh_token(name);
    }
    crash ? monitor_.crash() : monitor_.stop();
    // A clean stop takes up to 2.5 s.
    downtime += crash ? 0s : 3s;
    record_.downtimes.emplace_back(true_now(), true_now() + downtime);
    after(downtime, [this] {
      story_.tell("the monitor starts");
      const auto before = storage::list_incidents(monitor_.database(), {.open = true, .limit = -1});
      monitor_.start();
      expect_unchanged(before);
    });
  }

  /// A monitor that has just started has seen nothing but its files, so it has no reason to change another incident.
  void expect_unchanged(std::vector<Incident> before) {
    const auto describe = [](const Incident& incident) {
      const Finding& finding = incident.finding;
      if (finding.cause == Cause::config_broken) return name_of(finding.cause);
      return fmt::format("{} {} {} {} with {}", incident.id, name_of(finding.severity), name_of(finding.cause),
                         finding.subject.owner, join(incident.targets, ", "));
    };
    std::set<std::string> stored;
    std::set<std::string> resumed;
    // Flap damping may have run out meanwhile.
    std::erase_if(before, [](const Incident& incident) { return incident.damped.has_value(); });
    for (const Incident& incident : before) stored.insert(describe(incident));
    stored.erase(name_of(Cause::config_broken));
    if (operator_.team_file_broken()) stored.insert(name_of(Cause::config_broken));
    for (const auto& incident : monitor_.snapshot(false).open_incidents) {
      if (!incident->damped) resumed.insert(describe(*incident));
    }
    if (stored != resumed)
      story_.violate("restart", fmt::format("[{}] became [{}]", join(stored, "; "), join(resumed, "; ")));
  }

  /// Nobody can know whether a refresh without an answer spent its token, so the monitor is blind until the operator
  /// brings a new one.
  void lose_refresh_token(const std::string& issuer) {
    blind_until_ = true_now() + 10min;
    after(10min, [this, issuer] { operator_.renew_refresh_tokens(issuer); });
  }

  /// "when asked HOST DELAY STEP", "when refreshing ISSUER DELAY STEP" or "when GATE KID DELAY STEP"
  void wait_for(const Line& line) {
    const auto go_on = [this, step = line.without_words(4), delay = duration_in(line.word(3))] {
      after(delay, [this, step] { perform(step); });
    };
    if (line.word(1) == "asked" || line.word(1) == "refreshing") {
      triggers_.push_back({line.word(2), line.word(1) == "refreshing", go_on});
    } else {
      pipeline_.ask({line.word(1), line.word(2), true}, [go_on](const std::string& /*yes*/) { go_on(); });
    }
  }

  // ---- Reacting to requests

  void see_request(const Host& host, const http::Request& request) {
    story_.see_request(host, request);
    checks_.see_request(host);
    std::erase_if(triggers_, [&](const Trigger& trigger) {
      const bool fires = trigger.host == host.name() && (!trigger.only_refresh || is_refresh(request));
      if (fires) trigger.go_on();
      return fires;
    });
    if (idle_reloads_ && idle_reloads_->below(16) == 0)
      after(idle_reloads_->between(0ms, 80ms), [this] { monitor_.reload(); });
  }

  void see_reply(const Host& host, const http::Request& request, const http::Response& response) {
    story_.see_reply(request, response);
    if (is_refresh(request) && response.error && response.error->request_sent) lose_refresh_token(host.name());
    if (request.url.path == "/jwks" && response.status != 304 && !contains(response.body, "keys"))
      peers_.issuer(host.name()).poll_failed_at = true_now();
  }

  void reload_now_and_then() {
    after(idle_reloads_->between(0s, 4min), [this] {
      monitor_.reload();
      reload_now_and_then();
    });
  }

  // ---- Users, the plain monitor and the judge

  void play_each_second() {
    after(1s, [this] {
      play_each_second();
      for (Users& users : users_) users.play_one_second();
      const auto second = clock_.elapsed() / 1s;
      const Connection connection{Caller::monitor, scramble(seed_, second)};
      const auto locks_out = [](const auto& entry) { return entry.second.locks_out_monitor(); };
      if (true_now() < blind_until_ || network_.way_out.meet(connection, {"proxy"}) ||
          std::ranges::any_of(peers_.issuers, locks_out))
        record_.harms.push_back({true_now(), "", Victim::monitor, {"monitor"}, Cause::monitor_connectivity});
      // The plain monitor is down whenever the other is, so that neither is judged for more time.
      if (!monitor_.running()) return;
      std::uint64_t turn = second;
      for (auto& entry : plain_monitors_) {
        if ((turn += 17) % 60 == 0) entry.second.probe();
      }
      if (second % (glance_every / 1s) == 0) glance();
    });
  }

  void glance() {
    for (const auto& target : monitor_.snapshot(false).targets) {
      if (target->health.state == TargetState::up) conduct_.shown_up[target->settings->name].push_back(true_now());
    }
    for (const auto& [name, plain] : plain_monitors_) {
      if (plain.shows_up()) plain_conduct_.shown_up[name].push_back(true_now());
    }
  }

  void judge(Duration length) {
    Dependents dependents;
    for (const auto& entry : hosts_) dependents[entry.first];
    for (const auto& [name, server] : peers_.servers) dependents[server.issuer().name()].insert(name);
    record_.incidents = split_at_reopenings(incidents_in(receivers_.front().alerts()));
    record_.outages = find_outages(record_.harms);
    conduct_.pages = pages_in(record_.incidents, dependents);
    Scorecard& card = record_.card;
    score(record_.outages, conduct_, plain_conduct_, card);
    pipeline_.finish();
    card.monitor.add(Figure::warnings, static_cast<double>(record_.incidents.size() - conduct_.pages.size()));
    for (const Caller caller : {Caller::monitor, Caller::plain_monitor}) {
      Tally& tally = caller == Caller::monitor ? card.monitor : card.plain_monitor;
      for (const auto& [name, server] : peers_.servers) {
        tally.add(Figure::target_months, in_seconds(length) / in_seconds(30 * one_day));
        for (int ban = 0; ban < server.door.bans(caller); ++ban) tally.note(Figure::bans, "by " + name);
      }
      if (record_.composed != "noise") continue;
      tally.add(Figure::noise_months, tally.sum(Figure::target_months));
      tally.add(Figure::false_page_in_noise, tally.sum(Figure::false_page));
    }
  }

  /// Once the way is clear, every receiver must catch up with what is stored. Noise goes on meanwhile.
  void await_deliveries() {
    network_.way_out.mend();
    for (Receiver& receiver : receivers_) receiver.mend();
    for (const Time end = true_now() + 10min; true_now() < end && !lost_alerts().empty();) run_for(13s);
    for (const std::string& words : lost_alerts()) story_.violate("delivery", words);
  }

  std::vector<std::string> lost_alerts() {
    auto stored = storage::list_incidents(monitor_.database(), {.limit = -1});
    Incidents paged = incidents_in(receivers_.front().alerts());
    // An incident that ends in the step that opened it has nothing to tell.
    const auto untold = [&](const auto& one) { return one.resolved_at == one.opened_at && !paged.contains(one.id); };
    record_.card.monitor.values[Figure::over_at_once] = {static_cast<double>(std::erase_if(stored, untold))};
    std::vector<std::string> lost;
    for (const Receiver& receiver : receivers_) {
      Incidents heard = incidents_in(receiver.alerts());
      for (const Incident& one : stored) {
        if (!tells_all(heard[one.id], one) || outline(heard[one.id]) != outline(paged[one.id]))
          lost.push_back(fmt::format("of incident {}, {} heard: {}", one.id, receiver.name(), outline(heard[one.id])));
      }
    }
    return lost;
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
  std::map<std::string, Host> addresses_;
  std::list<Users> users_;
  std::map<std::string, PlainMonitor> plain_monitors_;
  Conduct conduct_;
  Conduct plain_conduct_;
  std::list<Prometheus> prometheus_;
  std::map<std::string, Host*> hosts_;
  std::vector<Trigger> triggers_;
  Time blind_until_;
  std::optional<Dice> idle_reloads_;
  Monitor monitor_;
  Operator operator_;
  Story story_{record_, peers_, operator_, monitor_.folder()};
  Pipeline pipeline_{monitor_, peers_, operator_, story_, record_.card.monitor};
  Checks checks_{monitor_, peers_, pipeline_, story_};
  Expectations expectations_{record_};
};

}  // namespace

Record play(const Scenario& scenario, bool idle_reloads) {
  const auto line = std::ranges::find(scenario, "seed", [](const Line& one) { return one.word(0); });
  const auto seed = line == scenario.end() ? 0 : parse_integer(line->word(1));
  if (!seed) throw BadLine(fmt::format("line {}: a seed is a whole number", line->number));
  return World(*seed, idle_reloads).play(scenario);
}

}  // namespace mcpcanary::sim
