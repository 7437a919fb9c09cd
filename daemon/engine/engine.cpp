#include "daemon/engine/engine.hpp"

#include <spdlog/spdlog.h>
#include <sys/resource.h>

#include <boost/asio/post.hpp>

namespace mcpcanary {
namespace {

constexpr Duration shutdown_timeout = 2500ms;

/// Raises the limit on descriptors as far as allowed, and gives the number of probes that fit within it.
std::size_t affordable_probes(const Settings& settings) {
  constexpr rlim_t reserved = 128;
  // A lookup holds a pair of sockets and one of its own; then come up to two connections.
  constexpr rlim_t for_requests = 3;
  // For every two probes, one walk of a sign-in may be under way.
  const rlim_t each = for_requests + (std::any_of(settings.targets.begin(), settings.targets.end(),
                                                  [](const auto& target) { return !target->sign_in.empty(); })
                                          ? 2
                                          : 0);
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max = std::min<rlim_t>(files.rlim_max, 1U << 20U);
  setrlimit(RLIMIT_NOFILE, &files);
  const rlim_t kept = std::count_if(settings.targets.begin(), settings.targets.end(),
                                    [](const auto& target) { return target->keep_alive; });
  const rlim_t crowd = settings.public_page ? limits::public_connections(files.rlim_cur) : 0;
  const rlim_t spare = files.rlim_cur - std::min(files.rlim_cur, std::min(reserved, files.rlim_cur / 2) + kept + crowd);
  return std::clamp<std::size_t>(spare / each, 1, settings.max_concurrent_probes);
}

template <class Part, class Request>
concept CarriesOut = requires(Part& part, const Request& request) {
  part.carry_out(request);
};

}  // namespace

Engine::Engine(http::Client& http, StoredState stored, std::shared_ptr<const Settings> settings)
    : loop_(http.loop()),
      writer_(loop_, {stored.file, std::move(stored.database)}, [this] { store_all(); }),
      reader_(loop_),
      notifier_(http, writer_, stored.memory.incidents,
                {std::bind_front(&Layout::audience_of, &layout_), std::bind_front(&Layout::credentials_of, &layout_)}),
      correlator_(std::move(stored.memory), stored.controls.compromised),
      tokens_(loop_, stored.tokens),
      recorder_(loop_, writer_, worker_, correlator_.keys(), board_, tokens_),
      clock_(loop_, [this](Duration step) { shift_clock(step); }),
      watches_({http, reader_, worker_, clock_, *this, correlator_.keys(), tokens_,
                [this] { recorder_.save_tokens_soon(); }, std::bind_front(&Recorder::save_budget, &recorder_)},
               stored.budgets, affordable_probes(*settings)),
      publishing_(loop_),
      regrouping_(loop_),
      ticker_(loop_) {
  configure(settings);
  apply(stored.controls);
  notifier_.deliver(std::move(stored.outbox), true);
  writer_.watch([this](storage::Database& database) {
    asio::post(loop_, [this, controls = storage::load_controls(database, wall_now())] { apply(controls); });
  });
  ticker_.repeat(500ms, [this] { tick(); });
}

void Engine::configure(std::shared_ptr<const Settings> settings, ReloadPlan plan) {
  settings_ = std::move(settings);
  notifier_.configure(settings_);
  recorder_.configure(settings_);
  follow(std::move(plan));
}

void Engine::follow(ReloadPlan plan) {
  if (stopping_) return;
  const Changes changes = correlator_.configure(topology_of(plan, *settings_), moment_now());
  board_.set_targets(plan.layout.targets, settings_->maintenance);
  watches_.apply(plan, settings_);
  layout_ = std::move(plan.layout);
  notifier_.reroute();
  carry_out(changes);
}

void Engine::observe(Observation observation) { carry_out(correlator_.observe(std::move(observation), moment_now())); }

void Engine::probe_finished(ProbeFinished probe, mcp::Report report) {
  const auto tools = report.tools ? std::optional(report.tools->size()) : std::nullopt;
  probe.certificate = report.certificate;
  probe.has_session = report.has_session;
  probe.objections = report.objections_in_words();
  probe.protocol_version = report.protocol_version;
  probe.peer = std::move(report.peer);
  probe.modern = report.modern;
  probe.tools = std::move(report.tools);
  probe.flaws = std::move(report.flaws);
  probe.other_lists = std::move(report.other_lists);
  const auto contract = probe.contract;
  const Changes changes = correlator_.observe(std::move(probe), moment_now());
  carry_out(changes);
  if (changes.judged) board_.record(changes.judged->first, changes.judged->second, report, tools, contract);
}

void Engine::carry_out(const Changes& changes) {
  for (const Action& action : changes.actions) {
    std::visit(
        [this]<class Request>(const Request& request) {
          if constexpr (CarriesOut<Watches, Request>) {
            watches_.carry_out(request);
          } else if constexpr (CarriesOut<Recorder, Request>) {
            recorder_.carry_out(request);
          } else {
            this->carry_out(request);
          }
        },
        action);
  }
  if (!changes.news || publishing_.is_set()) return;
  // In a storm the changes share the work of reconciling them, and a commit.
  publishing_.set_in(correlator_.fault_count() < 100 ? 0ms : 250ms, [this] { publish_incidents(); });
}

void Engine::carry_out(const RegroupIssuers& /*request*/) {
  regrouping_.set_in(0ms, [this] { follow(plan_for(*settings_)); });
}

void Engine::carry_out(const SaveTools& request) { recorder_.save_tools(request, watches_.secrets_of(request.target)); }

void Engine::carry_out(const ShowCheckRun& request) { board_.record(request.target, request.run); }

void Engine::carry_out(const ShowSignIn& request) { board_.record(request.target, request.walk); }

void Engine::carry_out(const ShowTraffic& request) {
  board_.record(request.target, {request.reading, request.baseline_share}, wall_now());
}

void Engine::carry_out(const LogKeyEvent& request) { spdlog::info("issuer {}: {}", request.issuer, request.message); }

void Engine::carry_out(const ShowHealth& request) { board_.record(request, wall_now()); }

void Engine::publish_incidents() {
  Reconciled reconciled = correlator_.reconcile(moment_now());
  if (!reconciled.faults.empty()) {
    writer_.write([faults = std::move(reconciled.faults)](storage::Database& database) {
      storage::save_faults(database, faults);
    });
  }
  notifier_.update(std::move(reconciled.incidents));
}

void Engine::tick() {
  observe(TimePassed{});
  publish_incidents();
  notifier_.refresh_receivers();
}

void Engine::store_all() {
  recorder_.store_all(controls_, watches_.budgets(), correlator_.last_incident_id());
  carry_out(correlator_.records());
  notifier_.store_all();
  publish_incidents();
}

void Engine::apply(Controls controls) {
  controls_ = controls;
  observe(ControlsRead{controls.compromised, controls.requests[ControlRequest::flushed],
                       controls.requests[ControlRequest::sample], notifier_.apply(controls_)});
  for (const ControlRequest kind : {ControlRequest::refresh, ControlRequest::survey}) {
    for (const auto& [issuer, asked_at] : controls.requests[kind]) {
      Time& served = served_.try_emplace({kind, issuer}, started_at_).first->second;
      if (asked_at <= served) continue;
      served = asked_at;
      kind == ControlRequest::refresh ? watches_.refresh(issuer) : watches_.survey(issuer);
    }
  }
  publish_incidents();
}

void Engine::shift_clock(Duration step) {
  started_at_ += step;
  for (auto& entry : served_) entry.second += step;
  tokens_.shift_clock(step);
  recorder_.save_tokens_soon();
  observe(ClockSteppedBack{step});
}

Task<> Engine::stop() {
  stopping_ = true;
  watches_.stop();
  publish_incidents();
  for (const Instant deadline = steady_now() + shutdown_timeout;
       (watches_.probing() || notifier_.delivering()) && steady_now() < deadline;) {
    co_await sleep_for(10ms);
  }
  co_await recorder_.save_all();
  writer_.finish();
}

void Engine::halt() {
  worker_.join();
  reader_.halt();
  writer_.halt();
  loop_.abandon_tasks();
}

bool Engine::round_done() const {
  return board_.all_probed() && !watches_.probing() && !watches_.polling() && !regrouping_.is_set() &&
         !watches_.probes_pending();
}

void Engine::probe_all() {
  for (const auto& target : layout_.targets) watches_.carry_out(ProbeNow{target->name});
}

Snapshot Engine::snapshot(bool with_key_histories) const {
  Snapshot snapshot{.now = wall_now(),
                    .settings = settings_,
                    .targets = board_.statuses(),
                    .key_sets = correlator_.key_sets(),
                    .credentials = watches_.credentials(),
                    .open_incidents = notifier_.open_incidents(),
                    .muted_incidents = notifier_.muted_incidents(),
                    .silences = controls_.silences,
                    .mutes = notifier_.mutes(),
                    .receivers = notifier_.receivers(),
                    .rejections = board_.rejections(),
                    .scheduler_lag = std::max(watches_.scheduler().lag(), in_seconds(clock_.lag())),
                    .probes_discarded = watches_.scheduler().discarded(),
                    .database_healthy = writer_.healthy(),
                    .database_backlog = writer_.backlog(),
                    .token_store_healthy = recorder_.token_file_healthy()};
  for (const auto& history : correlator_.keys()) {
    if (with_key_histories && history.second.status.watched) snapshot.key_histories.insert(history);
  }
  return snapshot;
}

}  // namespace mcpcanary
