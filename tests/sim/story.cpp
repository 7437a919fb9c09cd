#include "tests/sim/story.hpp"

#include <spdlog/details/null_mutex.h>
#include <spdlog/sinks/base_sink.h>
#include <spdlog/spdlog.h>

#include "base/text.hpp"

namespace mcpcanary::sim {
namespace {

thread_local Story* current_story = nullptr;

class StorySink : public spdlog::sinks::base_sink<spdlog::details::null_mutex> {
  void sink_it_(const spdlog::details::log_msg& message) override {
    current_story->see_log_line({message.payload.data(), message.payload.size()});
  }
  void flush_() override {}
};

/// The monitor's count of refusals does not outlive it, and without a token that works every probe is refused.
bool is_unavoidable_ban(const Record& record, Time ban) {
  const auto after_restart = [&](const auto& down) { return down.second <= ban && ban < down.second + 10min; };
  const auto without_token = [&](const Expectation& fault) {
    return fault.cause == Cause::token_endpoint_unavailable && fault.from <= ban &&
           ban < fault.repaired_at.value_or(ban) + 10min;
  };
  return std::any_of(record.downtimes.begin(), record.downtimes.end(), after_restart) ||
         std::any_of(record.expectations.begin(), record.expectations.end(), without_token);
}

}  // namespace

void capture_log() {
  spdlog::set_default_logger(std::make_shared<spdlog::logger>("story", std::make_shared<StorySink>()));
}

Story::Story(Record& record, const Peers& peers, const Operator& configured, const Path& folder)
    : record_(record), peers_(peers), operator_(configured), folder_(folder) {
  current_story = this;
}

void Story::see_reply(const http::Request& request, const http::Response& response) {
  add_to_trace(fmt::format("{} {} {}", steady_now().time_since_epoch().count(), request.url.text, response.status));
}

void Story::see_request(const Host& host, const http::Request& request) {
  for (const auto& [header, secret] : request.secret_headers) {
    const std::string value(secret.reveal().substr(secret.reveal().find(' ') + 1));
    std::string client;
    if (secret.reveal().starts_with("Basic ")) client = split(decode_base64(value).value(), ":").front();
    for (const auto& [name, issuer] : peers_.issuers) {
      if (const Claims* token = issuer.decode(value)) client = token->client;
    }
    if (!client.empty() && !operator_.may_see(host, client)) {
      violate("secrets", fmt::format("{} was sent a secret or token of the client {}", host.name(), client));
    }
  }
}

void Story::see_log_line(std::string_view line) {
  if (line.starts_with("internal error") || line.starts_with("database:")) violate("log", std::string(line));
  if (contains(line, "eyJ") || contains(line, "secret-of-")) violate("secrets", "the log has " + std::string(line));
  if (line.starts_with("issuer ")) tell("the monitor logs: " + std::string(line));
}

void Story::see_harm(const Harm& harm) {
  Time& last = last_harm_[harm.server + name_of(harm.why)];
  if (harm.when - std::exchange(last, harm.when) > 10min) {
    tell(fmt::format("users of {} begin to suffer from {}", harm.server, name_of(harm.why)));
  }
  record_.harms.push_back(harm);
}

void Story::violate(std::string check, std::string detail) {
  tell("VIOLATION: " + detail);
  record_.violations.push_back({std::move(check), std::move(detail)});
}

void Story::tell(const std::string& event) {
  const auto passed = wall_now() - story_start;
  const std::string time = fmt::format("{:>4}m{:06.3f}s", passed / 1min, in_seconds(passed % 1min));
  record_.story.push_back(time + "  " + replace_all(event, folder_.string(), "FOLDER"));
  add_to_trace(record_.story.back());
}

void Story::add_to_trace(const std::string& event) {
  record_.trace = record_.trace * 1'000'003 + std::hash<std::string>()(event);
}

void Story::finish() {
  for (const auto& [name, server] : peers_.servers) {
    record_.revocations_met.insert(record_.revocations_met.end(), server.revocations_met.begin(),
                                   server.revocations_met.end());
    const auto unavoidable = [&](Time ban) { return is_unavoidable_ban(record_, ban); };
    if (!std::all_of(server.banned_at.begin(), server.banned_at.end(), unavoidable))
      violate("harm", name + " banned the monitor");
  }
  for (const auto& [name, issuer] : peers_.issuers) {
    record_.refresh_tokens_replayed += issuer.refresh_tokens_replayed;
    for (const auto& [client, times] : issuer.mints) {
      for (auto mint = times.begin(); mint != times.end(); ++mint) {
        const auto in_a_day = mint - std::upper_bound(times.begin(), mint, *mint - 23h) + 1;
        record_.mints.push_back({client, static_cast<int>(in_a_day), operator_.mint_limit(client, *mint)});
      }
    }
  }
}

}  // namespace mcpcanary::sim
