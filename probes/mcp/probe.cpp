#include "probes/mcp/probe.hpp"

#include <cmath>

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "probes/mcp/conversation.hpp"

namespace mcpcanary::mcp {
namespace {

/// For how long a server that has never let the monitor in is greeted only as an older client would.
constexpr Duration turned_away_memory = 1h;

/// One probe, which may take several conversations.
class Probe {
 public:
  Probe(http::Connection& connection, ReplyReader& reader, const TargetSettings& target, Memory& memory, Plan plan,
        http::Request model)
      : connection_(connection),
        reader_(reader),
        target_(target),
        memory_(memory),
        plan_(plan),
        model_(std::move(model)) {
    report.secrets = model_.secrets();
    if (memory.volume != Volume::small) model_.seconds_given_way = report.own_seconds;
  }

  Task<> run() {
    if (plan_.session != nullptr) co_return co_await use_lasting_session();
    co_await greet_and_converse();
    if (!report.failure) co_return;
    if (had_stream_) co_await compare_without_stream();
    if (report.failure->rejected && report.modern && !target_.pinned) co_await compare_with_older_client();
  }

  Report report;

 private:
  enum class Opening { usual, as_older_client, fixed };

  Task<> greet_and_converse() {
    if (target_.pinned || plan_.only_in != Era::unknown) {
      co_await converse(plan_.only_in == Era::streamable ? Opening::as_older_client : Opening::fixed);
      co_return;
    }
    if (was_turned_away()) {
      const bool decided = co_await try_older_greeting_first();
      if (decided) co_return;
    }
    co_await converse(Opening::usual);
    if (discovery_turned_away_) co_await note_turned_away();
  }

  Task<> use_lasting_session() {
    Channel channel(connection_, reader_, model_, {}, report);
    Conversation conversation(channel, target_, plan_, report);
    auto greeting = plan_.resumes() ? resume(channel, *plan_.session) : greeting_for(channel, Opening::fixed);
    auto outcome = co_await conversation.run(std::move(greeting), memory_);
    const bool keeps = plan_.keeps_session && (outcome || plan_.resumes());
    *plan_.session = keeps ? OpenSession{channel.session(), conversation.greeting()} : OpenSession();
    record(std::move(outcome), Opening::fixed);
    if (!keeps) co_await channel.close();
  }

  /// Blames the GET stream if a conversation works without it, between two that fail with it.
  Task<> compare_without_stream() {
    const Failure& failure = *report.failure;
    if (failure.rejected || failure.kind == Failure::Kind::assertion || is_refusal(failure) ||
        failure.response.status == 429)
      co_return;
    Report first = report;
    bool blamed = true;
    for (int tries = 0; blamed && tries < 2; ++tries) {
      plan_.opens_stream = tries == 1;
      restart_clock();
      co_await converse(Opening::as_older_client);
      blamed = plan_.opens_stream ? report.failure && report.failure->kind == first.failure->kind
                                  : !report.failure && report.lost_sessions == first.lost_sessions;
    }
    report = std::move(first);
    report.failure->needs_stream = blamed;
    if (blamed && report.lost_sessions > 0) report.lost_session = describe(*report.failure, report.secrets);
  }

  /// Most clients still greet with `initialize`, so a flaw that only the newer era has stops only the others.
  Task<> compare_with_older_client() {
    Report first = report;
    co_await converse(Opening::as_older_client);
    memory_.era = Era::modern;
    if (report.failure || !report.flaws.fatal.empty()) {
      report = std::move(first);
      co_return;
    }
    report.modern = true;
    report.objections.add(clients::typescript_2,
                          fmt::format("in revision {} {}", modern_revision, first.failure->detail));
  }

  // A gateway may turn `server/discover` away and serve `initialize` to the same token. Far more often the token is at
  // fault, and servers ban a client that they refuse too often. So for a server that is known to be modern, the older
  // greeting takes the place of the next try with that token, and costs no further refusal.
  Task<> note_turned_away() {
    const bool first_time = memory_.era == Era::unknown && !was_turned_away();
    if (!first_time && (!plan_.assertions || memory_.era != Era::modern)) co_return;
    memory_.turned_away = token_digest();
    memory_.turned_away_at = steady_now();
    if (!first_time) co_return;
    Report first = report;
    const bool refused = !first.failure->response.error;
    if (!refused) restart_clock();
    co_await converse(Opening::as_older_client);
    const bool refused_again = report.failure && is_refusal(*report.failure);
    if (era_ == Era::unknown && !refused_again) {
      report = std::move(first);
    } else if (refused) {
      ++report.other_refusals;
    }
  }

  bool was_turned_away() const {
    if (memory_.turned_away.empty() || steady_now() > memory_.turned_away_at + turned_away_memory) return false;
    return memory_.era == Era::unknown || (plan_.assertions && memory_.turned_away == token_digest());
  }

  /// Gives false if the server does not speak the older revisions.
  Task<bool> try_older_greeting_first() {
    const bool modern_before = memory_.era == Era::modern;
    if (modern_before) memory_.turned_away.clear();
    co_await converse(Opening::as_older_client);
    if (!report.failure) co_return true;
    // The same guard may check the token at a later step in the older revisions.
    if (modern_before && is_refusal(*report.failure)) report.failure->step = Step::greeting;
    co_return era_ != Era::unknown || is_refusal(*report.failure) || report.failure->response.error;
  }

  static bool is_refusal(const Failure& failure) {
    return !failure.response.error && is_turned_away(failure) && failure.kind != Failure::Kind::lost_session;
  }

  std::string token_digest() const {
    return private_digest(model_.secret_headers.empty() ? "" : model_.secret_headers.front().second.reveal());
  }

  /// After waiting in vain. Half the timeout keeps a server that hangs from taking twice as long.
  void restart_clock() {
    started_ = steady_now();
    model_.deadline = std::max(model_.deadline, started_ + target_.cadence.timeout / 2);
  }

  Task<Attempt<Greeting>> greeting_for(Channel& channel, Opening opening) const {
    if (opening == Opening::usual) return greet(channel, memory_.era);
    if (opening == Opening::as_older_client) return greet_as_older_client(channel);
    return greet_in(channel, target_.pinned ? era_of(target_.protocol) : plan_.only_in, target_.protocol);
  }

  // A session may expire at any time, so a conversation that loses its own is held once more. That one returns cookies,
  // so that the rest of a server is still checked behind a balancer that pins sessions with one.
  Task<> converse(Opening opening) {
    for (int tries_left = 2; tries_left > 0; --tries_left) {
      report.objections = {};
      const bool strict = plan_.assertions || plan_.only_in == Era::streamable;
      const bool needs_definitions = plan_.lists_offer || target_.contract || !target_.checks.empty();
      Channel channel(connection_, reader_, model_,
                      {strict, tries_left == 1, target_.call ? target_.call->tool : "", needs_definitions}, report);
      Conversation conversation(channel, target_, plan_, report);
      auto outcome = co_await conversation.run(greeting_for(channel, opening), memory_);
      era_ = conversation.era();
      discovery_turned_away_ =
          era_ == Era::unknown && channel.revision() == modern_revision && is_turned_away(outcome.error());
      record(std::move(outcome), opening);
      had_stream_ = channel.has_stream();
      report.has_session = channel.has_session();
      co_await channel.close();
      if (!report.failure && channel.has_returned_cookies())
        report.lost_session += ", while one that returned its cookie worked, which the TypeScript clients do not do";
      if (!report.failure || report.failure->kind != Failure::Kind::lost_session) break;
      ++report.lost_sessions;
      report.other_refusals += report.failure->response.status == 401 ? 1 : 0;
      report.lost_session = describe(*report.failure, report.secrets);
      if (std::exchange(plan_.reconnects, false)) report.lost_session += ", on a new connection";
    }
  }

  void record(Attempt<void> outcome, Opening opening) {
    report.seconds = std::max(0.0, in_seconds(steady_now() - started_) - *report.own_seconds);
    report.failure = outcome ? std::nullopt : std::optional(std::move(outcome.error()));
    // An open `initialize` in front of a guard does not show that the older revisions fare any better.
    const bool proved = opening == Opening::usual || !report.failure || !is_turned_away(*report.failure);
    if (era_ != Era::unknown && proved && plan_.only_in == Era::unknown) {
      if (era_ != memory_.era || plan_.assertions) memory_.turned_away.clear();
      memory_.era = era_;
    }
    if (!report.failure) return;
    const http::Response& response = report.failure->response;
    if (response.status != 0) report.http_status = response.status;
    if (!response.url.empty() && response.url.shown() != target_.url.shown())
      report.failure->address = response.url.shown();
  }

  http::Connection& connection_;
  ReplyReader& reader_;
  const TargetSettings& target_;
  Memory& memory_;
  Plan plan_;
  http::Request model_;
  Instant started_ = steady_now();
  /// Of the last conversation.
  Era era_ = Era::unknown;
  bool discovery_turned_away_ = false;
  bool had_stream_ = false;
};

}  // namespace

Result<http::Request, Failure> model_request(const TargetSettings& target, http::SecretFields authorization) {
  http::Request request;
  request.url = target.url;
  request.secret_headers = std::move(authorization);
  request.deadline = steady_now() + target.cadence.timeout;
  for (const auto& [name, source] : target.headers) {
    const auto value = source.read();
    if (!value) return http_failure({.error = http::Error{http::Fault::not_sent, "the monitor " + value.error()}});
    request.secret_headers.emplace_back(name, *value);
  }
  return request;
}

Task<Report> probe(http::Connection& connection, ReplyReader& reader, const TargetSettings& target, Memory& memory,
                   http::SecretFields authorization, Plan plan) {
  auto model = model_request(target, std::move(authorization));
  if (!model) {
    Report unsent;
    unsent.failure = std::move(model.error());
    co_return unsent;
  }
  Probe whole(connection, reader, target, memory, plan, std::move(*model));
  co_await whole.run();
  Report& report = whole.report;
  constexpr std::size_t large = 256 * limits::kibibyte;
  // A probe that ended early has not shown that the replies are small.
  if (report.bytes >= large || report.tools || memory.volume == Volume::unknown)
    memory.volume = report.bytes >= large ? Volume::large : Volume::small;
  if (!report.failure && plan.assertions && target.max_latency && report.seconds > in_seconds(*target.max_latency)) {
    // Rounded, a probe that is only just too slow would read as taking no longer than the limit.
    const auto taken = fmt::format("{} ms", std::ceil(report.seconds * 1000));
    report.failure = failed(Failure::Kind::assertion, fmt::format("the probe took {}, more than the max_latency of {}",
                                                                  taken, in_words(*target.max_latency)))
                         .value();
    report.failure->step = Step::call;
  }
  co_return std::move(report);
}

}  // namespace mcpcanary::mcp
