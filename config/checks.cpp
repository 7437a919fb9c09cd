// What a probe checks. A target and `defaults` take the same keys.
#include <charconv>
#include <cmath>

#include "base/crypto.hpp"
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

void read_protocol(Section& section, TargetSettings& target) {
  std::string protocol;
  auto allowed = protocol_revisions;
  allowed.emplace_back("auto");
  if (!section.read_one_of("protocol", protocol, allowed)) return;
  target.pinned = protocol != "auto";
  target.protocol = target.pinned ? protocol : "";
}

void read_call(Section& section, TargetSettings& target) {
  if (section.is_off("call")) return target.call.reset();
  section.section("call", [&](Section& call) {
    target.call.emplace();
    call.require("tool");
    call.read("tool", target.call->tool);
    call.read_json("arguments", target.call->arguments);
    call.read("expect_text", target.call->expect_text);
  });
}

void read_resource(Section& section, TargetSettings& target) {
  if (section.is_off("read")) return target.read.reset();
  if (!section.given("read")) return;
  ResourceRead wanted;
  if (section.is_mapping("read")) {
    section.section("read", [&](Section& read) {
      read.require("uri");
      read.read("uri", wanted.uri);
      read.read("expect_text", wanted.expect_text);
    });
  } else {
    section.read("read", wanted.uri);
  }
  target.read = std::make_shared<ResourceRead>(std::move(wanted));
}

void read_contract_file(Section& section, TargetSettings& target) {
  if (section.is_off("contract")) return target.contract_file.clear();
  if (Path file; section.read("contract", file)) target.contract_file = file.string();
}

void read_sign_in(Section& section, TargetSettings& target) {
  SignInClient client;
  bool walks = section.is_mapping("sign_in");
  if (walks) {
    section.section("sign_in", [&](Section& keys) {
      keys.read("register", client.registers);
      keys.read("client_id", client.id);
      read_redirect_uri(keys, client.redirect_uri);
      if (client.registers && keys.given("client_id")) keys.reject("register", "give this or client_id, not both");
    });
  } else if (!section.read("sign_in", walks)) {
    return;
  }
  target.sign_in = walks ? fingerprint(client.id + " " + client.redirect_uri).substr(0, 12) : "";
  target.sign_in_client = walks ? std::make_shared<SignInClient>(std::move(client)) : nullptr;
}

void read_duration_or_off(Section& section, const std::string& key, std::optional<Duration>& out, Duration least) {
  if (section.is_off(key)) return out.reset();
  if (Duration value{}; section.read(key, value, least)) out = value;
}

}  // namespace

Result<double> parse_objective(std::string_view text) {
  std::string_view number = trim(text);
  const bool has_sign = number.ends_with('%');
  number = trim(number.substr(0, number.size() - (has_sign ? 1 : 0)));
  double percent = 0;
  const char* end = number.data() + number.size();
  const auto parsed = std::from_chars(number.data(), end, percent, std::chars_format::fixed);
  // Without the sign, 0.999 is more likely a share than a percentage.
  if (parsed.ec != std::errc() || parsed.ptr != end || !(percent > (has_sign ? 0 : 1) && percent < 100))
    return fail("'{}' is not an objective above 0% and below 100%, such as 99.9%", printable(text, 80));
  // Dividing 99.9 by 100 would give 0.9990000000000001.
  return std::min(std::round(percent * 1e8), 1e10 - 1) / 1e10;
}

void set_objective(Section& section, const std::string& key, std::string_view text, TargetSettings& target) {
  const auto objective = parse_objective(text);
  if (objective) target.objective = *objective;
  if (!objective) section.reject(key, objective.error());
}

void read_ownership(Section& section, TargetSettings& target) {
  section.read("labels", target.labels);
  if (section.is_off("objective")) {
    target.objective.reset();
  } else if (std::string text; section.read("objective", text)) {
    set_objective(section, "objective", text, target);
  }
  if (section.is_off("runbook_url")) {
    target.runbook_url.reset();
  } else if (Url url; section.read("runbook_url", url)) {
    // It is read again as text, since a parsed address has lost its #section.
    std::string text;
    section.read("runbook_url", text);
    if (text.size() > limits::runbook_url_bytes || contains(text, "|"))
      section.reject("runbook_url", fmt::format("must be at most {} bytes, with %7C for |", limits::runbook_url_bytes));
    target.runbook_url = std::make_shared<std::string>(std::move(text));
  }
}

void read_checks(Section& section, TargetSettings& target) {
  section.read("credential", target.credential);
  section.read("keep_alive", target.keep_alive);
  section.read("reconnect_sessions", target.reconnect_sessions);
  read_cadence(section, target.cadence);
  read_protocol(section, target);
  section.read("expect_tools", target.expect_tools);
  section.read("expect_resources", target.expect_resources);
  section.read("expect_prompts", target.expect_prompts);
  section.read("tools_only", target.tools_only);
  read_call(section, target);
  read_resource(section, target);
  read_step_checks(section, target);
  read_contract_file(section, target);
  read_sign_in(section, target);
  read_traffic(section, target);
  read_duration_or_off(section, "max_latency", target.max_latency, 1ms);
  read_duration_or_off(section, "audit_interval", target.audit_interval, 10ms);
  section.read("expect_auth", target.expect_auth);
  section.read("tools_changed", target.tools_changed);
  section.read("certificate_warning", target.certificate_warning, 0s);
}

}  // namespace mcpcanary
