#include "probes/refusal/answer.hpp"

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "probes/mcp/messages.hpp"
#include "probes/refusal/reason.hpp"

namespace mcpcanary {
namespace {

Cause cause_of(http::Fault fault) {
  switch (fault) {
    case http::Fault::dns:
      return Cause::dns_failure;
    case http::Fault::tls:
      return Cause::tls_failure;
    case http::Fault::timeout:
      return Cause::timeout;
    case http::Fault::bad_reply:
      return Cause::protocol_error;
    case http::Fault::not_sent:
      return Cause::probe_not_sent;
    default:
      return Cause::connect_failure;
  }
}

Cause cause_of(const mcp::Failure& failure) {
  using Kind = mcp::Failure::Kind;
  if (failure.kind == Kind::assertion) return Cause::assertion_failed;
  if (failure.kind == Kind::lost_session) return Cause::session_lost;
  if (failure.kind == Kind::tool) return Cause::tool_failure;
  if (failure.kind == Kind::protocol) return Cause::protocol_error;
  if (failure.response.error) return cause_of(failure.response.error->fault);
  if (failure.response.status == 429) return Cause::rate_limited;
  return failure.response.status == 400 && failure.code ? Cause::protocol_error : Cause::http_error;
}

bool may_state_reason(const mcp::Failure& failure) {
  const int status = failure.response.status;
  if (failure.response.error || status == 429 || status == 407 || status / 100 == 3) return false;
  if (failure.kind == mcp::Failure::Kind::lost_session) return false;
  if (status == 401 || status == 403) return true;
  // A web page in place of a result, such as a login form, mentions tokens without saying anything about ours.
  const bool web_page = status / 100 == 2 && failure.response.is_web_page();
  return failure.step != Step::call && !web_page;
}

void read_statement(const http::Response& response, Answer& answer) {
  const std::string challenge = response.all_headers("www-authenticate");
  const Statement statement = classify_reply(response.status, challenge, response.body);
  const bool throttled = statement.about_rate_limit || !response.header("retry-after").empty();
  // A verifier that is itself throttled by the issuer is another fault.
  if (response.status == 403 && throttled && statement.reason != Reason::verifier_unavailable) {
    answer.failure = Cause::rate_limited;
    return;
  }
  answer.reason = statement.reason;
  answer.blames = statement.blames;
  answer.about_token = statement.about_token || !challenge.empty();
  if (answer.reason) answer.failure = Cause::auth_rejected;
}

}  // namespace

Answer read_answer(const mcp::Report& report) {
  Answer answer;
  answer.status = report.http_status;
  answer.lost_sessions = report.lost_sessions;
  answer.detail = report.lost_session;
  if (!report.failure) return answer;
  const mcp::Failure& failure = *report.failure;
  const http::Response& response = failure.response;
  answer.failure = cause_of(failure);
  answer.step = failure.step;
  answer.item = failure.item;
  answer.server_time = response.date();
  answer.detail = mcp::describe(failure, report.secrets);
  answer.unreachable = response.error && response.error->unreachable() && response.status == 0;
  answer.overload = response.error && response.error->fault == http::Fault::overload;
  answer.throttled = response.status == 429 && !response.header("retry-after").empty();
  answer.at_first_request = report.protocol_version.empty();
  answer.web_page = response.is_web_page();
  if (const auto next = response.url.resolve(response.header("location")); next && response.status / 100 == 3) {
    answer.redirect = fingerprint(next->shown());
  }
  if (!failure.address.empty()) answer.detail += ", at " + scrub(failure.address, report.secrets);
  if (may_state_reason(failure)) read_statement(response, answer);
  return answer;
}

}  // namespace mcpcanary
