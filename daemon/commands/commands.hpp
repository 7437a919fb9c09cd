#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "base/time.hpp"

// The commands, with their arguments. daemon/main.cpp parses the command line into these.
namespace mcpcanary::commands {

enum class Exit { healthy = 0, failed = 1, bad_usage = 2 };

struct Common {
  /// Empty: look in the usual places.
  std::string config;
  bool json = false;
  /// The daemons to ask over HTTP, in place of the one that the configuration describes.
  std::vector<std::string> servers = {};
  std::string token_file = {};
  std::string ca_file = {};
  bool allow_insecure_http = false;
  /// Who makes a change, and why.
  std::string by = {};
  std::string comment = {};
};

Exit run(const Common& common, bool reload_on_change);
Exit reload(const Common& common, int process);
Exit back_up(const Common& common, const std::string& file);
Exit restore(const Common& common, const std::string& file);
/// `server` is a daemon's address. If it is empty, the configuration's `listen` is used.
Exit health(const Common& common, const std::string& server);
struct ValidateRequest {
  bool no_secrets = false;
  bool strict = false;
};
Exit validate(const Common& common, const ValidateRequest& request);
Exit print_schema();
Exit test_alert(const Common& common, const std::string& receiver);

/// What stands in for a configuration when there is only a URL.
struct UrlFlags {
  std::string issuer, token_url, jwks_url, client_id, client_secret_file, private_key_file, token_file, api_key_header;
  std::string audience, resource, protocol, timeout, max_latency, ca_file, cert_file, key_file, proxy;
  std::string call, arguments, expect_text, read, connect_to, client_assertion_file, contract;
  std::vector<std::string> scopes, expect_tools, expect_resources, expect_prompts;
  bool expect_auth = false;
  bool sign_in = false;
  bool allow_private_addresses = false;
  bool allow_insecure_http = false;
  bool operator==(const UrlFlags&) const = default;
};

struct CheckRequest {
  /// A URL, a target's name, or empty for every target.
  std::string subject;
  /// As NAME=VALUE.
  std::vector<std::string> labels;
  std::optional<std::string> junit;
  bool verbose = false;
  int count = 1;
};
Exit check(const Common& common, const CheckRequest& request, const UrlFlags& flags);

/// `server` is a target's name or a URL.
Exit save_contract(const Common& common, const std::string& server, const UrlFlags& flags);
/// Each of the two is a file, a target's name or a URL. With `strict`, what is undecided fails too.
Exit diff_contracts(const Common& common, const std::array<std::string, 2>& sides, const UrlFlags& flags, bool strict);

/// Each source is a URL, or the file in which an MCP client lists its servers.
Exit init(const std::vector<std::string>& sources, const UrlFlags& flags);

struct LoginRequest {
  /// Empty if there is only one that can sign in.
  std::string credential;
  bool no_browser = false;
  /// Zero: that of the credential's redirect_uri, or else any free one.
  std::uint16_t port = 0;
  Duration timeout = 10min;
};

Exit login(const Common& common, const LoginRequest& request);

struct IncidentsRequest {
  bool only_open = false;
  int limit = 50;
  std::string target, cause, since, until;
  bool markdown = false;
};
Exit list_incidents(const Common& common, const IncidentsRequest& request);
Exit show_incident(const Common& common, std::int64_t id, bool markdown);
Exit acknowledge(const Common& common, std::int64_t id);

struct SilenceRequest {
  Duration duration = 1h;
  std::vector<std::string> targets, causes, labels;
  std::string issuer, incident;
  /// The filters whose flags were given, even without a value, by their names in the API.
  std::vector<std::string> given;
};
Exit add_silence(const Common& common, const SilenceRequest& request);
Exit list_silences(const Common& common);
Exit remove_silence(const Common& common, std::int64_t id);

struct KeysRequest {
  std::string issuer;
  std::string kid;
  std::vector<std::string> keep;
  bool wait = false;
  std::optional<Duration> timeout;
  bool never_signed = false;
  bool undo = false;
  bool flushed = false;
};
Exit list_keys(const Common& common, const KeysRequest& request);
Exit gate_signing(const Common& common, const KeysRequest& request);
Exit gate_removal(const Common& common, const KeysRequest& request);
Exit mark_compromised(const Common& common, const KeysRequest& request);
Exit refresh_keys(const Common& common, const KeysRequest& request);
Exit export_key_set(const Common& common, const KeysRequest& request);

struct ReportRequest {
  std::string month, since, until, by;
  std::vector<std::string> targets, labels;
  bool csv = false;
};
Exit report(const Common& common, const ReportRequest& request);

Exit explain(const Common& common, const std::string& credential);

struct AuditRequest {
  std::string target;
  std::string other_audience;
  std::string expired_token_file;
  bool wait_for_expiry = false;
  bool revocation = false;
  Duration revocation_wait = 30s;
  bool refresh_reuse = false;
  std::string refresh_token_file;
};
Exit audit(const Common& common, const AuditRequest& request);

Exit play_demo(bool keep_running);

}  // namespace mcpcanary::commands
