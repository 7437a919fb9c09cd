#include "daemon/commands/setup.hpp"

#include <unistd.h>

#include <iostream>

#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary::commands {
namespace {

/// Leaves out what was not given.
Json given(Json members) {
  for (auto entry = members.begin(); entry != members.end();) {
    const bool absent = entry->empty() || *entry == Json("") || *entry == false;
    entry = absent ? members.erase(entry) : std::next(entry);
  }
  return members;
}

std::string from_environment(const char* name, const std::string& unless_file) {
  return unless_file.empty() && !process_environment(name).value_or("").empty() ? fmt::format("${{{}}}", name) : "";
}

Json credential_from(const UrlFlags& flags) {
  Json credential = {
      {"issuer", flags.issuer}, {"jwks_url", flags.jwks_url}, {"audience", flags.audience}, {"scopes", flags.scopes}};
  const std::string token = from_environment("MCPCANARY_TOKEN", flags.token_file);
  if (!flags.client_id.empty() || (token.empty() && flags.token_file.empty())) {
    credential.update({{"client_id", flags.client_id},
                       {"token_url", flags.token_url},
                       {"resource", flags.resource},
                       {"client_secret_file", flags.client_secret_file},
                       {"client_assertion_file", flags.client_assertion_file},
                       {"private_key_file", flags.private_key_file}});
    if (!flags.client_id.empty())
      credential["client_secret"] = from_environment(
          "MCPCANARY_CLIENT_SECRET", flags.client_secret_file + flags.private_key_file + flags.client_assertion_file);
  } else if (flags.api_key_header.empty()) {
    credential.update({{"type", "bearer"}, {"token", token}, {"token_file", flags.token_file}});
  } else {
    credential.update(
        {{"type", "api_key"}, {"header", flags.api_key_header}, {"key", token}, {"key_file", flags.token_file}});
  }
  return given(credential);
}

std::string read_standard_input() {
  std::string text;
  if (isatty(STDIN_FILENO) == 1) {
    remark("Paste the token and press Enter:");
    std::getline(std::cin, text);
    return text;
  }
  text.resize(limits::token_bytes + limits::kibibyte);
  text.resize(std::cin.read(text.data(), std::ssize(text)).gcount());
  return text;
}

}  // namespace

Path config_file(const Common& common) {
  if (!common.config.empty()) return common.config;
  if (const auto named = process_environment("MCPCANARY_CONFIG"); named && !named->empty()) return *named;
  const Path local = "mcpcanary.yaml";
  const Path packaged = "/etc/mcpcanary/config.yaml";
  return file_stamp(local).empty() && !file_stamp(packaged.parent_path()).empty() ? packaged : local;
}

Exit report_problems(const Problems& problems) {
  for (const Problem& problem : problems) remark(problem.text());
  return Exit::bad_usage;
}

Exit with_settings(const Common& common, const LoadOptions& options, const std::function<Exit(Settings&)>& command) {
  auto settings = load_settings(config_file(common), options);
  if (!settings) return report_problems(settings.error());
  for (const BrokenFile& file : settings->broken_files)
    remark(fmt::format("warning: {} is broken, so {}", file.file,
                       file.kept ? "its last good version is used" : "it is left out"));
  return command(*settings);
}

Result<Settings> settings_from_flags(const std::string& url, const UrlFlags& flags) {
  const auto arguments = parse_json(flags.arguments.empty() ? "{}" : flags.arguments);
  if (!arguments || !arguments->is_object()) return fail("--arguments must be a JSON object");
  const Json credential = credential_from(flags);
  const Json tls = given({{"ca_file", flags.ca_file}, {"cert_file", flags.cert_file}, {"key_file", flags.key_file}});
  const Json target =
      given({{"url", url},
             {"credential", credential.empty() ? "" : "flags"},
             {"protocol", flags.protocol},
             {"expect_tools", flags.expect_tools},
             {"expect_resources", flags.expect_resources},
             {"expect_prompts", flags.expect_prompts},
             {"read", flags.read},
             {"contract", flags.contract},
             {"expect_auth", flags.expect_auth},
             {"sign_in", flags.sign_in},
             {"connect_to", flags.connect_to},
             {"allow_private_addresses", flags.allow_private_addresses},
             {"max_latency", flags.max_latency},
             {"call", given({{"tool", flags.call}, {"arguments", *arguments}, {"expect_text", flags.expect_text}})}});
  const Json root = given({{"allow_insecure_http", flags.allow_insecure_http},
                           {"defaults", given({{"timeout", flags.timeout}, {"proxy", flags.proxy}, {"tls", tls}})},
                           {"credentials", given({{"flags", credential}})},
                           {"targets", Json::array({target})}});
  return parse_settings(dump(root), "flags").map_error([](const Problems& problems) {
    std::vector<std::string> messages;
    for (const Problem& problem : problems) {
      const bool lacks_secret = problem.missing_key == "client_secret";
      messages.push_back(lacks_secret
                             ? "set MCPCANARY_CLIENT_SECRET, or give --client-secret-file or --private-key-file"
                             : replace_all(replace_all(problem.message, "credentials.flags.", ""), "targets[0].", ""));
    }
    return join(messages, "; ");
  });
}

std::string no_such(std::string_view kind, const std::string& name, const std::vector<std::string>& known) {
  return fmt::format("the configuration has no {} '{}'{}", kind, printable(name), did_you_mean(name, known));
}

Result<std::shared_ptr<const TargetSettings>> find_target(const Settings& settings, const std::string& name_or_url) {
  std::vector<std::string> names;
  for (const auto& target : settings.targets) {
    if (is_called(*target, name_or_url)) return target;
    names.push_back(target->name);
  }
  return fail("{}", no_such("target", name_or_url, names));
}

Result<Secret> read_token_input(const std::string& file) {
  const auto input = file.empty() || file == "-" ? read_standard_input() : read_file(file, limits::token_bytes);
  if (!input) return fail("{}", input.error());
  std::string_view token = trim(*input);
  for (const std::string_view prefix : {"authorization:", "bearer "}) {
    if (lower(token.substr(0, prefix.size())) == prefix) token = trim(token.substr(prefix.size()));
  }
  if (token.size() > limits::token_bytes)
    return fail("the token is larger than the limit of {}", size_in_words(limits::token_bytes));
  if (token.empty() || has_control_characters(token)) return fail("expected one token, on one line");
  return Secret(token);
}

}  // namespace mcpcanary::commands
