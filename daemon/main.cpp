// The command line. The product's only file that includes CLI11, which is slow to compile.
#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <csignal>

#include "base/version.hpp"
#include "daemon/commands/completion.hpp"
#include "daemon/commands/terminal.hpp"

namespace mcpcanary::commands {
namespace {

template <class Out>
CLI::Option* add_duration(CLI::App& command, const std::string& name, Out& out, const std::string& help) {
  const auto store = [&out, name](const std::string& text) {
    const auto duration = parse_duration(text);
    if (!duration || *duration <= 0s)
      throw CLI::ValidationError(name, duration ? "must be more than zero" : duration.error());
    out = *duration;
  };
  return command.add_option_function<std::string>(name, store, help)->type_name("DURATION");
}

void list_syntax(const CLI::App& command, const std::string& path, std::vector<CommandSyntax>& out) {
  CommandSyntax syntax{path};
  for (const CLI::Option* option : command.get_options()) {
    auto& names = option->get_items_expected_max() == 0 ? syntax.flags : syntax.options;
    for (const std::string& name : option->get_lnames()) names.push_back("--" + name);
    for (const std::string& name : option->get_snames()) names.push_back("-" + name);
  }
  for (const CLI::App* inner : command.get_subcommands([](const CLI::App* /*any*/) { return true; })) {
    syntax.subcommands.push_back(inner->get_name());
    list_syntax(*inner, path + " " + inner->get_name(), out);
  }
  out.push_back(std::move(syntax));
}

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("--version", std::string("mcpcanary ") + version);
    app_.fallthrough()->require_subcommand(0, 1);
    app_.footer("Exit status: 0 healthy, 1 a failed check, 2 bad usage or configuration.");
    add_common_options(app_);
    add_daemon_commands();
    add_check();
    add_contract();
    add_validate();
    add_generators();
    add_init();
    add_login();
    add_incidents();
    add_keys();
    add_silence_commands();
    add_report();
    add(app_, "test-alert", "Send a test to a receiver", [this] {
      return test_alert(common_, name_);
    }).add_option("receiver,--receiver", name_, "Its name; by default, all of them");
    add(app_, "explain", "Read a token from standard input and say why it would be refused", [this] {
      return explain(common_, name_);
    }).add_option("--credential", name_, "Judge it by this credential's issuer");
    add_audit();
    add(app_, "demo", "Watch a built-in issuer rotate its keys well, then badly", [this] {
      return play_demo(keep_running_);
    }).add_flag("--keep-running", keep_running_, "Leave everything up afterwards");
  }

  Exit execute(int count, char** arguments) {
    try {
      app_.parse(count, arguments);
    } catch (const CLI::ParseError& error) {
      return app_.exit(error) == 0 ? Exit::healthy : Exit::bad_usage;
    }
    if (action_) return action_();
    remark(app_.help());
    return Exit::bad_usage;
  }

 private:
  void add_common_options(CLI::App& command) {
    command
        .add_option("-c,--config", common_.config,
                    "By default $MCPCANARY_CONFIG, ./mcpcanary.yaml or /etc/mcpcanary/config.yaml")
        ->type_name("FILE");
    command.add_flag("--json", common_.json, "Report in JSON");
  }

  /// The innermost command that is named decides what runs.
  CLI::App& add(CLI::App& parent, const std::string& name, const std::string& help, std::function<Exit()> action) {
    CLI::App& command = *parent.add_subcommand(name, help);
    command.preparse_callback([this, action = std::move(action)](std::size_t /*arguments*/) { action_ = action; });
    add_common_options(command);
    return command;
  }

  /// A command that steers or asks a daemon, which may be on another machine.
  CLI::App& add_control(CLI::App& parent, const std::string& name, const std::string& help,
                        std::function<Exit()> action) {
    CLI::App& command = add(parent, name, help, std::move(action));
    // It may stand before a subcommand and after it.
    const auto add_servers = [this](const std::vector<std::string>& urls) {
      common_.servers.insert(common_.servers.end(), urls.begin(), urls.end());
    };
    command
        .add_option_function<std::vector<std::string>>(
            "--server", add_servers, "Ask this daemon over HTTP, with no configuration; may be repeated")
        ->allow_extra_args(false)
        ->type_name("URL");
    command
        .add_option("--token-file,--admin-token-file", common_.token_file,
                    "Holds its token; by default $MCPCANARY_ADMIN_TOKEN does")
        ->type_name("FILE");
    command.add_option("--ca-file", common_.ca_file, "Trust these certificates instead of the system's")
        ->type_name("FILE");
    command.add_flag("--allow-insecure-http", common_.allow_insecure_http, "Use plain http off loopback");
    return command;
  }

  CLI::App& add_author_flags(CLI::App& command) {
    command.add_option("--by", common_.by, "Who does this, for the timeline");
    command.add_option("--comment", common_.comment, "Why");
    return command;
  }

  void add_transport_flags(CLI::App& command) {
    command.add_option("--ca-file", url_.ca_file, "Trust these certificates instead of the system's");
    command.add_option("--cert-file", url_.cert_file, "A client certificate");
    command.add_option("--key-file", url_.key_file, "Its key");
    command.add_option("--proxy", url_.proxy, "A forward proxy");
    command.add_option("--timeout", url_.timeout, "For the whole probe; 10s by default");
    command.add_flag("--allow-insecure-http", url_.allow_insecure_http, "Send secrets over plain http off loopback");
    command.add_flag("--allow-private-addresses", url_.allow_private_addresses,
                     "Follow a public server to a private address");
  }

  /// How to reach a bare URL, and with which token.
  void add_server_flags(CLI::App& command) {
    command.footer("With a URL, secrets come from $MCPCANARY_CLIENT_SECRET, $MCPCANARY_TOKEN or a file.");
    command.add_option("--issuer", url_.issuer, "The issuer's URL");
    command.add_option("--token-url", url_.token_url, "Overrides discovery");
    command.add_option("--jwks-url", url_.jwks_url, "Overrides discovery");
    command.add_option("--client-id", url_.client_id, "Get a token as this client");
    command.add_option("--client-secret-file", url_.client_secret_file, "Holds the client's secret");
    command.add_option("--private-key-file", url_.private_key_file, "Holds the client's key, for private_key_jwt");
    command.add_option("--client-assertion-file", url_.client_assertion_file,
                       "Holds a workload's token, to authenticate with");
    command.add_option("--token-file", url_.token_file, "Holds a bearer token or API key");
    command.add_option("--api-key-header", url_.api_key_header, "Send the token in this header");
    command.add_option("--scope", url_.scopes, "A scope to ask for; may be repeated")->allow_extra_args(false);
    command.add_option("--audience", url_.audience, "The audience to ask for");
    command.add_option("--resource", url_.resource, "auto, none or a URI");
    command.add_option("--protocol", url_.protocol, "An MCP revision; detected by default");
    command.add_option("--connect-to", url_.connect_to, "Connect to this host or host:port, under the URL's name");
    add_transport_flags(command);
  }

  void add_daemon_commands() {
    add(app_, "run", "Run the daemon", [this] {
      return run(common_, reload_on_change_);
    }).add_flag("--reload-on-change", reload_on_change_, "Reload when the configuration file changes, as on SIGHUP");
    add(app_, "reload", "Make a daemon reload its configuration, and say how that ended",
        [this] { return reload(common_, process_); })
        .add_option("pid", process_, "The daemon's process id")
        ->required();
    add(app_, "backup", "Save the database and the token files in one file", [this] { return back_up(common_, name_); })
        .add_option("file", name_, "Where to save them")
        ->required();
    add(app_, "restore", "Put a backup in place, while the daemon is stopped",
        [this] { return restore(common_, name_); })
        .add_option("file", name_, "The backup")
        ->required();
    add(app_, "health", "Exit 0 if the daemon answers on its port", [this] { return health(common_, name_); })
        .add_option("--server", name_, "Its address; by default the configuration's listen")
        ->type_name("URL");
  }

  void add_generators() {
    add(app_, "schema", "Print the configuration's JSON Schema, for editors", print_schema);
    add(app_, "completion", "Print a script that makes the shell complete commands",
        [this] {
          std::vector<CommandSyntax> commands;
          list_syntax(app_, app_.get_name(), commands);
          say(bash_completion(commands));
          return Exit::healthy;
        })
        .add_option("shell", name_, "Only bash, which is the default")
        ->check(CLI::IsMember({"bash"}));
  }

  void add_check() {
    CLI::App& command =
        add(app_, "check", "Probe once, with no database or listener", [this] { return check(common_, check_, url_); });
    command.add_option("target", check_.subject, "A URL, or a configured target's name; by default, every target");
    command.add_option("--label", check_.labels, "Only targets with this label, as NAME=VALUE; may be repeated")
        ->allow_extra_args(false);
    const auto write_junit = [this](const std::string& file) { check_.junit = file; };
    command.add_option_function<std::string>("--junit", write_junit, "Also write the results as JUnit XML")
        ->type_name("FILE");
    command.add_flag("-v,--verbose", check_.verbose, "Show the exchange, with secrets removed");
    command.add_option("--count", check_.count, "Probe this often, and fail if any probe does")
        ->check(CLI::Range(1, 1000));
    add_server_flags(command);
    command.add_option("--expect-tool", url_.expect_tools, "A tool that it must list; may be repeated")
        ->allow_extra_args(false);
    command.add_option("--expect-resource", url_.expect_resources, "A resource that it must list; may be repeated")
        ->allow_extra_args(false);
    command.add_option("--expect-prompt", url_.expect_prompts, "A prompt that it must list; may be repeated")
        ->allow_extra_args(false);
    command.add_option("--read", url_.read, "The URI of a resource to read");
    command.add_option("--call", url_.call, "A tool to call");
    command.add_option("--arguments", url_.arguments, "Its arguments, as a JSON object");
    command.add_option("--expect-text", url_.expect_text, "Text that its result must contain");
    command.add_option("--max-latency", url_.max_latency, "The longest that the probe may take");
    command.add_flag("--expect-auth", url_.expect_auth, "It must refuse a request without a token");
    command.add_flag("--sign-in", url_.sign_in, "Walk what a new user's client does; needs no credential");
    command.add_option("--contract", url_.contract, "A contract that it must keep")->type_name("FILE");
  }

  void add_contract() {
    CLI::App& parent =
        *app_.add_subcommand("contract", "Save what a server offers, and find changes that break clients");
    add_common_options(*parent.require_subcommand(1));
    CLI::App& saving = add(parent, "save", "Print a server's tools, resources and prompts",
                           [this] { return save_contract(common_, name_, url_); });
    saving.add_option("target", name_, "A URL, or a configured target's name")->required();
    add_server_flags(saving);
    CLI::App& comparing = add(parent, "diff", "Exit 1 if going from one contract to another breaks clients",
                              [this] { return diff_contracts(common_, sides_, url_, strict_); });
    comparing.add_option("old", sides_[0], "A file, a configured target's name or a URL")->required();
    comparing.add_option("new", sides_[1], "The same")->required();
    comparing.add_flag("--strict", strict_, "Also exit 1 for a change that is undecided");
    add_server_flags(comparing);
  }

  void add_init() {
    CLI::App& command = add(app_, "init", "Discover how servers are signed in to, and print a starter configuration",
                            [this] { return init(sources_, url_); });
    command.add_option("url", sources_, "MCP endpoints, or a client's mcp.json")->required();
    add_transport_flags(command);
  }

  void add_login() {
    CLI::App& command = add(app_, "login", "Sign a refresh_token credential in through the browser",
                            [this] { return login(common_, login_); });
    command.add_option("credential,--credential", login_.credential, "Its name, if there are several");
    command.add_flag("--no-browser", login_.no_browser, "Only print the address to open");
    command.add_option("--port", login_.port, "The loopback port for the redirect; by default a free one");
    add_duration(command, "--timeout", login_.timeout, "Give up after this long; 10m by default");
  }

  void add_incidents() {
    CLI::App& command = add_control(app_, "incidents", "List incidents, or show one's timeline", [this] {
      return id_ ? show_incident(common_, *id_, incidents_.markdown) : list_incidents(common_, incidents_);
    });
    CLI::Option* id = command.add_option("id", id_, "The incident to show");
    command.add_flag("--markdown", incidents_.markdown, "Show it as the start of a postmortem")->needs(id);
    command.add_flag("--open", incidents_.only_open, "Only those that are open");
    command.add_option("--target", incidents_.target, "Only those that affected this target");
    command.add_option("--cause", incidents_.cause, "Only those with this cause");
    command.add_option("--since", incidents_.since, "Only those that opened from this date or time");
    command.add_option("--until", incidents_.until, "Only those that opened before this date or time");
    command.add_option("--limit", incidents_.limit, "How many to list")
        ->check(CLI::PositiveNumber)
        ->capture_default_str();
    add_author_flags(add_control(command, "ack", "Stop an incident's reminders",
                                 [this] { return acknowledge(common_, id_.value_or(0)); }))
        .add_option("id", id_)
        ->required();
  }

  void add_validate() {
    CLI::App& command = add(app_, "validate", "Check the configuration and report every error",
                            [this] { return validate(common_, validate_); });
    command.add_flag("--no-secrets", validate_.no_secrets, "Do not need the daemon's variables and secret files");
    command.add_flag("--strict", validate_.strict, "Fail on a warning too");
  }

  void add_report() {
    CLI::App& command = add_control(app_, "report", "Sum up uptime, latency and incidents",
                                    [this] { return report(common_, report_); });
    command.add_option("month,--month", report_.month, "Such as 2026-01; by default this one, until now");
    command.add_option("--since,--from", report_.since, "The date or time at which a range begins");
    command.add_option("--until,--to", report_.until, "The date or time before which it ends");
    command.add_option("--by", report_.by, "A label to sum the targets up by");
    command.add_option("--target", report_.targets, "Only these targets");
    command.add_option("--label", report_.labels, "Only targets with these labels, as NAME=VALUE");
    command.add_flag("--csv", report_.csv, "Report in CSV");
  }

  void add_keys() {
    const auto add_verb = [this](CLI::App& parent, const char* name, const char* help, auto action) -> CLI::App& {
      CLI::App& command = add_control(parent, name, help, [this, action] { return action(common_, keys_); });
      command.add_option("--issuer", keys_.issuer, "Only this issuer");
      return command;
    };
    CLI::App& keys = add_verb(app_, "keys", "Show the key ledger, and gate a rotation", list_keys);
    CLI::App& signing = add_verb(keys, "can-sign", "Exit 0 once servers have had time to fetch the key", gate_signing);
    CLI::App& removal = add_verb(keys, "can-remove", "Exit 0 once removing the key strands no token", gate_removal);
    removal.add_flag("--never-signed", keys_.never_signed, "Vouch that the key has never signed a token");
    for (CLI::App* gate : {&signing, &removal}) {
      add_author_flags(*gate).add_option("kid", keys_.kid, "A kid or thumbprint")->required();
      add_duration(*gate, "--timeout", keys_.timeout, "Give up after this long")
          ->needs(gate->add_flag("--wait", keys_.wait, "Block until the answer is yes"));
    }
    CLI::App& compromised =
        add_verb(keys, "compromised", "Alert on whatever still publishes or accepts the key", mark_compromised);
    add_author_flags(compromised).add_option("kid", keys_.kid, "A kid or thumbprint")->required();
    compromised.add_flag("--flushed", keys_.flushed, "Vouch that every server's JWKS cache has been flushed")
        ->excludes(compromised.add_flag("--undo", keys_.undo, "Lift the mark"));
    add_author_flags(add_verb(keys, "refresh", "Make the daemon poll and mint now", refresh_keys));
    add_verb(keys, "export", "Print today's JWKS with retired public keys", export_key_set)
        .add_option("--keep", keys_.keep, "A retired key to include");
  }

  void add_silence_commands() {
    const auto list = [this] { return list_silences(common_); };
    CLI::App& silence = add_control(app_, "silence", "Mute notifications for a time", list);
    CLI::App& adding = add_control(silence, "add", "Add a silence; without filters it mutes everything",
                                   [this] { return add_silence(common_, silence_); });
    add_duration(adding, "--for,--duration", silence_.duration, "How long; 1h by default");
    const std::map<const CLI::Option*, std::string> filters = {
        {adding.add_option("--incident", silence_.incident, "Only this incident, as it is now")->type_name("ID"),
         "incident"},
        {adding.add_option("--target", silence_.targets, "Only these targets"), "targets"},
        {adding.add_option("--cause", silence_.causes, "Only these causes"), "causes"},
        {adding.add_option("--issuer", silence_.issuer, "Only this issuer"), "issuer"},
        {adding.add_option("--label", silence_.labels, "Only targets with these labels, as NAME=VALUE"), "labels"}};
    // An option's own count misses one whose value is an empty list.
    adding.final_callback([this, &adding, filters] {
      for (const CLI::Option* option : adding.parse_order()) {
        if (filters.contains(option)) silence_.given.push_back(filters.at(option));
      }
    });
    add_author_flags(adding);
    add_control(silence, "list", "List the silences in force", list);
    add_author_flags(
        add_control(silence, "remove", "End a silence", [this] { return remove_silence(common_, id_.value_or(0)); }))
        .add_option("id", id_)
        ->required();
  }

  void add_audit() {
    CLI::App& command = add(app_, "audit", "Check that a configured target refuses what it must",
                            [this] { return audit(common_, audit_); });
    command.add_option("target", audit_.target, "Its name")->required();
    command.add_option("--other-audience", audit_.other_audience, "Another resource for which the issuer gives tokens");
    command.add_option("--expired-token-file", audit_.expired_token_file,
                       "Holds a token for this target that has expired");
    command.add_flag("--wait-for-expiry", audit_.wait_for_expiry,
                     "Wait for the good token to expire, and present it again");
    auto* revocation = command.add_flag("--revocation", audit_.revocation,
                                        "Revoke a spare token, and time how long it goes on working");
    add_duration(command, "--revocation-wait", audit_.revocation_wait, "The longest that it may; 30s by default")
        ->needs(revocation);
    auto* reuse = command.add_flag("--refresh-reuse", audit_.refresh_reuse,
                                   "Replay a throwaway refresh token, read from standard input");
    command.add_option("--refresh-token-file", audit_.refresh_token_file, "Holds that token instead")->needs(reuse);
  }

  CLI::App app_{"Watches MCP servers with real OAuth tokens, and says why a token is refused.", "mcpcanary"};
  std::function<Exit()> action_;
  Common common_;
  /// The one URL, target, receiver, credential or file that a command takes.
  std::string name_;
  std::optional<std::int64_t> id_;
  std::vector<std::string> sources_;
  UrlFlags url_;
  CheckRequest check_;
  std::array<std::string, 2> sides_;
  LoginRequest login_;
  KeysRequest keys_;
  SilenceRequest silence_;
  AuditRequest audit_;
  IncidentsRequest incidents_;
  ReportRequest report_;
  ValidateRequest validate_;
  int process_ = 0;
  bool strict_ = false;
  bool keep_running_ = false;
  bool reload_on_change_ = false;
};

}  // namespace
}  // namespace mcpcanary::commands

// Read by jemalloc, if that is linked. By default it keeps freed memory for ten seconds, and apart for each thread,
// which in a burst of mints doubles the daemon's size.
// NOLINTNEXTLINE(cppcoreguidelines-avoid-non-const-global-variables)
const char* malloc_conf = "narenas:1,dirty_decay_ms:500";

int main(int count, char** arguments) {
  using namespace mcpcanary::commands;
  // A peer that hangs up, or a file that reaches its size limit, is an error to report and no reason to die.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  try {
    return static_cast<int>(CommandLine().execute(count, arguments));
  } catch (const std::exception& error) {
    return static_cast<int>(complain(Exit::failed, error.what()));
  }
}
