#pragma once

#include <bitset>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/address.hpp"
#include "base/encoding.hpp"
#include "base/time.hpp"
#include "base/time_zone.hpp"
#include "base/url.hpp"
#include "config/document.hpp"
#include "config/secret_source.hpp"
#include "config/step_check.hpp"
#include "contract/contract.hpp"
#include "diagnosis/policy.hpp"

// Validated settings. docs/configuration.md describes each key.
namespace mcpcanary {

struct Transport {
  Path ca_file;
  Path cert_file;
  Path key_file;
  SecretSource proxy;
  bool allow_insecure_http = false;
  bool allow_private_addresses = false;
  /// "HOST" or "HOST:PORT" to connect to in place of the URL's own.
  std::string connect_to;
  /// Set for addresses that a server chose: where that server is, which limits where they may lead.
  std::optional<Reach> chosen_from;

  /// For a request to `destination` on behalf of `owner`. A client certificate is a credential, so another origin does
  /// not get it.
  Transport toward(const Url& destination, const Url& owner) const;
  /// For following addresses that come from a server.
  Transport following(Reach server) const;
  bool operator==(const Transport&) const = default;
};

BOOST_DEFINE_ENUM_CLASS(CredentialType, client_credentials, refresh_token, bearer, api_key)
BOOST_DEFINE_ENUM_CLASS(AuthMethod, client_secret_basic, client_secret_post, private_key_jwt, tls_client_auth, none)
BOOST_DEFINE_ENUM_CLASS(Validation, jwt_only, introspection_only, jwt_and_introspection, jwt_or_introspection)

inline const std::vector<std::string> asymmetric_algorithms = {"RS256", "RS384", "RS512", "PS256", "PS384",  "PS512",
                                                               "ES256", "ES384", "ES512", "EdDSA", "Ed25519"};

/// How a `private_key_jwt` client signs its assertion.
struct AssertionSettings {
  SecretSource private_key;
  std::string key_id;
  std::string algorithm;
  std::string audience;
  Path certificate_file;
  /// An assertion that another program has signed, in place of all the above.
  SecretSource supplied;

  bool operator==(const AssertionSettings&) const = default;
};

struct CredentialSettings : CredentialPolicy {
  CredentialType type = CredentialType::client_credentials;
  Transport transport;
  /// Who owns it and its issuer. Empty if nobody is named.
  Labels labels;

  Url issuer;
  Url token_url;
  Url jwks_url;
  Url introspection_url;
  Url revocation_url;
  /// These two are for `mcpcanary login`.
  Url authorization_url;
  std::string redirect_uri;
  /// Whether it has a client certificate of its own, and so uses the issuer's endpoints for mutual TLS.
  bool mutual_tls = false;

  std::string client_id;
  SecretSource client_secret;
  /// Unset: Basic, unless the issuer's metadata offers only post.
  std::optional<AuthMethod> auth_method;
  AssertionSettings assertion;
  std::vector<std::string> scopes;
  std::string audience;
  Fields endpoint_params;
  /// The refresh token, bearer token or API key, according to `type`.
  SecretSource token;
  std::string header;
  /// For a refresh token: the command that gets a new one, and where that keeps a client which it has registered.
  std::string login_command;
  Path client_file;

  Validation validation = Validation::jwt_only;
  std::vector<std::string> algorithms = asymmetric_algorithms;
  Duration leeway = 60s;

  std::optional<Duration> mint_interval;
  /// Assumed for a token that does not state its lifetime.
  Duration token_lifetime = 1h;
  std::optional<int> max_mints_per_day;

  /// The RFC 8707 resource to ask for on behalf of a target; empty for none.
  std::string resource_for(const Url& target) const;
  bool operator==(const CredentialSettings&) const = default;
};

struct ToolCall {
  std::string tool;
  /// A JSON object.
  std::string arguments = "{}";
  std::string expect_text;

  bool operator==(const ToolCall&) const = default;
};

struct ResourceRead {
  std::string uri;
  std::string expect_text;

  bool operator==(const ResourceRead&) const = default;
};

/// The client that a sign-in walk presents. With neither an id nor `registers`, it makes one up.
struct SignInClient {
  bool registers = false;
  std::string id;
  std::string redirect_uri = "http://127.0.0.1:33418/callback";

  auto operator<=>(const SignInClient&) const = default;
};

BOOST_DEFINE_ENUM_CLASS(TrafficPreset, traefik, istio, opentelemetry)

/// Where Prometheus has a target's real requests: a preset's series with these labels, or else two queries.
struct TrafficSource {
  std::optional<TrafficPreset> preset;
  Labels match;
  std::string refused;
  std::string total;

  auto operator<=>(const TrafficSource&) const = default;
};

/// Oldest first.
inline const std::vector<std::string> protocol_revisions = {"2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25",
                                                            "2026-07-28"};

/// How the page for customers shows a target. Neither text holds anything that the operator has not chosen to show.
struct PublicName {
  std::string title;
  /// For the address of its badge.
  std::string slug;
  /// Whether the target has a `name`. Otherwise its name is its address, which is not public.
  bool named = false;

  bool operator==(const PublicName&) const = default;
};

struct TargetSettings : TargetPolicy {
  std::shared_ptr<const Transport> transport = std::make_shared<Transport>();
  std::vector<std::pair<std::string, SecretSource>> headers;
  /// Empty: detect it.
  std::string protocol;
  bool keep_alive = false;

  std::vector<std::string> expect_tools;
  std::vector<std::string> expect_resources;
  std::vector<std::string> expect_prompts;
  /// Whether to continue a session on a new connection now and then.
  bool reconnect_sessions = true;
  std::optional<ToolCall> call;
  std::optional<Duration> max_latency;
  /// The share of requests that it is to serve.
  std::optional<double> objective;
  /// These are shared, and null for most targets.
  std::shared_ptr<const std::string> runbook_url;
  std::shared_ptr<const PublicName> public_name;
  std::shared_ptr<const ResourceRead> read;
  std::shared_ptr<const SignInClient> sign_in_client;
  std::shared_ptr<const TrafficSource> traffic_source;
  std::shared_ptr<const contract::Contract> contract;
  /// In the order of `checks`.
  std::vector<std::shared_ptr<const StepCheck>> step_checks;

  /// Its own and those of its checks.
  std::set<std::string> credentials() const;
  bool operator==(const TargetSettings& other) const;
};

BOOST_DEFINE_ENUM_CLASS(ReceiverType, slack, webhook, alertmanager, pagerduty, teams, discord, ntfy, email)

struct Mailbox {
  /// May be empty.
  std::string name;
  std::string address;

  bool operator==(const Mailbox&) const = default;
};

/// A team's file, and the targets, credentials and contracts that it brings.
using Belongings = std::set<std::pair<Scope, std::string>>;

struct ReceiverSettings {
  std::string name;
  ReceiverType type = ReceiverType::webhook;
  SecretSource url;
  /// A webhook's signing secret, PagerDuty's routing key or a mail server's password.
  SecretSource secret;
  /// Sent as a bearer token.
  SecretSource token;
  std::string topic;
  Mailbox from;
  std::vector<Mailbox> to;
  std::string username;
  /// For Alertmanager: the targets' labels by whose values a shared fault is split into alerts.
  std::vector<std::string> route_by;
  Transport transport;
  Severity min_severity = Severity::info;
  Labels labels;
  /// Empty: any.
  std::vector<Cause> causes;
  /// Whether it hears of a fault that puts its targets at risk and has another owner.
  bool at_risk = false;
  /// Set for one without labels in a team's file, which hears only of these.
  std::optional<Belongings> own;

  bool operator==(const ReceiverSettings&) const = default;
};

/// Which incidents a silence or a maintenance window covers. Empty parts cover everything.
struct Matcher {
  std::set<std::string> targets;
  std::vector<Cause> causes;
  std::string issuer;
  Labels labels;
  std::optional<std::int64_t> incident;
  std::optional<Severity> max_severity;
  /// With `incident`: how often that had been reopened.
  int reopenings = 0;

  /// The names of the parts that narrow it down. One that was given and is not among them must be refused: it is what
  /// a script's empty variable leaves, and would mute far more than was meant, or nothing.
  std::set<std::string> filters() const;
};

struct MaintenanceWindow {
  /// Sunday is bit 0.
  std::bitset<7> days;
  /// After midnight.
  Duration start{};
  Duration duration{};
  Matcher matcher;
  TimeZone zone = {};
  Place place = {};
};

struct PrometheusSettings {
  bool given = false;
  /// Empty if there is none, or if it comes from a variable that a command runs without.
  Url url;
  SecretSource token;
  std::vector<std::pair<std::string, SecretSource>> headers;
  Transport transport;
  Duration timeout = 10s;
};

BOOST_DEFINE_ENUM_CLASS(TokenStorage, file, none)
BOOST_DEFINE_ENUM_CLASS(LogFormat, text, json)
BOOST_DEFINE_ENUM_CLASS(LogLevel, debug, info, warning, error)

struct Listen {
  std::string address = "127.0.0.1";
  std::uint16_t port = 9788;
  bool operator==(const Listen&) const = default;
};

struct Shard {
  int index = 0;
  int count = 1;
};

struct PublicPage {
  Listen listen;
  std::string title = "Service status";
};

using FileText = std::shared_ptr<const std::string>;
using FileTexts = std::map<Path, FileText>;
/// By the kind of thing, such as "target", and its name.
using Places = std::map<std::string, std::map<std::string, Place>>;

struct Settings {
  /// The main one.
  Path file;
  Listen listen;
  std::optional<PublicPage> public_page;
  std::string region;
  std::vector<std::string> metric_labels;
  /// Who owns the monitor. Empty if nobody is named.
  Labels monitor_labels;
  SecretSource api_token;
  SecretSource admin_token;
  Url external_url;
  Path database = "mcpcanary.db";
  Duration retention = 90 * one_day;
  TokenStorage token_store = TokenStorage::file;
  LogFormat log_format = LogFormat::text;
  LogLevel log_level = LogLevel::info;
  Cadence defaults;
  int max_concurrent_probes = 2000;
  Shard shard;

  std::map<std::string, std::shared_ptr<const CredentialSettings>> credentials;
  /// Only those of this shard.
  std::vector<std::shared_ptr<const TargetSettings>> targets;

  std::vector<Path> include_patterns;
  std::vector<Path> target_file_patterns;
  /// Those of which some version is in force.
  std::vector<Path> included_files;
  std::vector<Path> contract_files;
  /// Of the included files, the target files and the contracts, each from just before it was read.
  std::map<Path, std::string> file_stamps;
  /// The versions of those files that are in force.
  FileTexts good_files;
  std::vector<BrokenFile> broken_files;
  /// All that is wrong with them, for the log.
  Problems skipped;
  /// These two are kept only while the files are read, except that `validate` keeps the places.
  std::map<std::string, std::set<std::string>> targets_by_file;
  Places places;

  PrometheusSettings prometheus;

  std::vector<ReceiverSettings> receivers;
  SeverityOverrides severity;
  /// Zero: no reminders.
  Duration reminder_interval = 1h;
  std::vector<MaintenanceWindow> maintenance;
  SecretSource heartbeat_url;
  Transport heartbeat_transport;
  Duration heartbeat_interval = 60s;

  /// Set by `check`, which runs the engine for a moment, perhaps beside the daemon.
  bool one_pass = false;
};

}  // namespace mcpcanary
