#include "base/crypto.hpp"
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

void read_headers(Section& section, TargetSettings& target) {
  section.section("headers", [&](Section& headers) {
    for (auto name : headers.keys()) {
      if (name.ends_with("_file")) name.resize(name.size() - 5);
      SecretSource value;
      if (!headers.read(name, value)) continue;
      if (!is_http_token(name)) headers.reject(name, "is not a valid header name");
      if (has_control_characters(value.literal.reveal()))
        headers.reject(name, "holds a line break or control character");
      target.headers.emplace_back(name, value);
    }
  });
}

void read_checks(Section& section, TargetSettings& target) {
  section.read("expect_tools", target.expect_tools);
  section.section("call", [&](Section& call) {
    target.call.emplace();
    call.require("tool");
    call.read("tool", target.call->tool);
    call.read_json("arguments", target.call->arguments);
    call.read("expect_text", target.call->expect_text);
  });
  if (Duration latency{}; section.read("max_latency", latency, 1ms)) target.max_latency = latency;
  section.read("expect_auth", target.expect_auth);
  section.read("tools_changed", target.tools_changed);
  section.read("certificate_warning", target.certificate_warning, 0s);
  if (section.read("audit_interval", target.audit_interval) && !section.given("credential")) {
    section.reject("audit_interval", "needs a credential");
  }
}

bool sends_secret_header(const TargetSettings& target) {
  return std::any_of(target.headers.begin(), target.headers.end(), [](const auto& header) {
    const std::string name = lower(header.first);
    return !header.second.file.empty() || contains(name, "auth") || contains(name, "key") || contains(name, "token") ||
           contains(name, "secret") || contains(name, "cookie");
  });
}

bool in_shard(const std::string& name, Shard shard) {
  return shard.count == 1 ||
         std::stoull(fingerprint(name).substr(0, 15), nullptr, 16) % shard.count == static_cast<unsigned>(shard.index);
}

}  // namespace

TargetReader::TargetReader(Settings& settings, const Transport& defaults)
    : settings_(settings), defaults_(std::make_shared<Transport>(defaults)) {}

TargetSettings TargetReader::blank() const {
  TargetSettings target;
  target.cadence = settings_.defaults;
  target.transport = defaults_;
  return target;
}

void TargetReader::read_item(Section& section) {
  TargetSettings target = blank();
  section.require("url");
  section.read("url", target.url);
  section.read("name", target.name);
  section.read("credential", target.credential);
  section.read("labels", target.labels);
  section.read("keep_alive", target.keep_alive);
  read_cadence(section, target.cadence);
  const Transport transport = read_transport(section, *defaults_);
  if (section.given("tls") || section.given("proxy") || section.given("allow_insecure_http")) {
    target.transport = std::make_shared<Transport>(transport);
  }
  if (std::string protocol; section.read("protocol", protocol) && protocol != "auto") {
    auto allowed = protocol_revisions;
    allowed.emplace_back("auto");
    if (section.expect_one_of("protocol", protocol, allowed)) target.protocol = protocol;
  }
  read_headers(section, target);
  read_checks(section, target);
  read_severities(section, target.severity);
  add(section, "url", std::move(target));
}

void TargetReader::read_sd_group(Section& group) {
  std::vector<std::string> addresses;
  Labels labels;
  if (group.has_content("targets")) group.read("targets", addresses);
  group.section("labels", [&](Section& given) {
    // To Prometheus a label without a value is no label, and a value is only text.
    for (const std::string& name : given.keys()) {
      if (std::string value = given.literal(name); !value.empty()) labels[name] = std::move(value);
    }
  });
  const auto take = [&](const std::string& name, const std::string& fallback) {
    const auto label = labels.extract(name);
    return label ? label.mapped() : fallback;
  };
  TargetSettings model = blank();
  model.credential = take("__credential__", take("credential", ""));
  model.name = take("__name__", "");
  const std::string scheme = take("__scheme__", "https");
  const std::string path = take("__path__", "/mcp");
  std::erase_if(labels, [](const auto& label) { return label.first.starts_with("__"); });
  model.labels = labels;
  for (const auto& address : addresses) {
    const std::string full = contains(address, "://")
                                 ? address
                                 : fmt::format("{}://{}{}", scheme, address, contains(address, "/") ? "" : path);
    const auto url = Url::parse(full);
    if (!url || url->has_userinfo) {
      group.reject("targets",
                   url ? "must not hold a user name or password" : "'" + printable(address) + "' " + url.error());
      continue;
    }
    model.url = *url;
    // Service discovery may find one server twice.
    if (!discovered_.emplace(url->text, model.name, model.credential, labels).second) continue;
    add(group, "targets", model);
  }
}

void TargetReader::read_file_sd(const Path& path, const Source& main) {
  // Whoever writes these files must not be able to read the daemon's environment through them.
  Source source{path.string(), path.parent_path(), [](const std::string&) { return std::nullopt; }, true,
                main.problems};
  settings_.target_file_stamps[path] = file_stamp(path);
  const auto content = read_file(path, limits::config_bytes);
  if (!content) return main.problems.push_back({source.file, 0, content.error()});
  const auto root = parse_document(*content, source.file, main.problems);
  if (!root) return;
  // An empty file is refused all the same: it is most likely being written, and would end every target's incidents.
  if (root->kind != Node::Kind::list) {
    return main.problems.push_back({source.file, root->line, "expected a list of {targets, labels} groups, or []"});
  }
  for (const auto& group : root->entries) {
    Section::visit(source, *group.value, "", group.line, [&](Section& section) { read_sd_group(section); });
  }
}

void TargetReader::add(Section& section, const std::string& url_key, TargetSettings target) {
  if (target.name.empty() && !target.url.empty()) {
    target.name = without_trailing_slash(target.url.shown().substr(target.url.scheme.size() + 3));
  }
  check_name(section, "name", target.name);
  if (!names_.insert(target.name).second && !target.name.empty()) {
    section.reject("name", fmt::format("duplicate name: another target is called '{}'", printable(target.name)));
  }
  if (!target.credential.empty() && !settings_.credentials.contains(target.credential)) {
    std::vector<std::string> known;
    for (const auto& entry : settings_.credentials) known.push_back(entry.first);
    section.reject("credential",
                   fmt::format("there is no credential '{}'{}", printable(target.credential),
                               known.empty() ? "" : "; did you mean '" + nearest(target.credential, known) + "'?"));
  }
  if (!target.credential.empty() || sends_secret_header(target)) {
    require_private(section, url_key, target.url, *target.transport);
  }
  if (in_shard(target.name, settings_.shard))
    settings_.targets.push_back(std::make_shared<TargetSettings>(std::move(target)));
}

}  // namespace mcpcanary
