#include "config/parts.hpp"

namespace mcpcanary {

Transport read_transport(Section& section, Transport transport) {
  section.section("tls", [&](Section& tls) {
    tls.read_existing_file("ca_file", transport.ca_file);
    tls.read_existing_file("cert_file", transport.cert_file);
    tls.read_existing_file("key_file", transport.key_file);
    if (tls.given("key_file")) tls.require("cert_file");
  });
  if (section.is_off("proxy")) {
    transport.proxy = {};
  } else if (section.read("proxy", transport.proxy)) {
    const std::string proxy(transport.proxy.read().value_or(Secret()).reveal());
    const auto scheme_end = proxy.find("://");
    const std::vector<std::string> schemes = {"http", "https", "socks5", "socks5h"};
    if (!proxy.empty() && (scheme_end == std::string::npos || !has(schemes, proxy.substr(0, scheme_end)) ||
                           !Url::parse("http" + proxy.substr(scheme_end)))) {
      section.reject("proxy", "is not a proxy URL such as http://proxy.example.com:3128");
    }
  }
  section.read("allow_insecure_http", transport.allow_insecure_http);
  return transport;
}

void read_headers(Section& section, std::vector<std::pair<std::string, SecretSource>>& out) {
  section.section("headers", [&](Section& headers) {
    for (auto name : headers.keys()) {
      if (name.ends_with("_file")) name.resize(name.size() - 5);
      SecretSource value;
      if (!headers.read(name, value)) continue;
      if (!is_http_token(name)) headers.reject(name, "is not a valid header name");
      if (has_control_characters(value.literal.reveal()))
        headers.reject(name, "holds a line break or control character");
      out.emplace_back(name, value);
    }
  });
}

void read_cadence(Section& section, Cadence& cadence) {
  section.read("interval", cadence.interval);
  section.read("timeout", cadence.timeout);
  section.read("failure_threshold", cadence.failure_threshold);
  section.read("success_threshold", cadence.success_threshold);
}

void read_severities(Section& section, SeverityOverrides& overrides) {
  section.section("severity", [&](Section& levels) {
    for_each_enumerator<Cause>([&](Cause cause, const char* name) {
      if (std::optional<Severity> level; levels.read(name, level) && level) overrides[cause] = *level;
    });
  });
}

void read_secret_url(Section& section, const std::string& key, const Transport& transport, SecretSource& out) {
  if (!section.read(key, out)) return;
  const auto text = out.read();
  if (!text) return;
  if (const auto url = Url::parse(std::string(text->reveal()))) {
    require_private(section, key, *url, transport);
  } else {
    section.reject(key, url.error());
  }
}

void require_private(Section& section, const std::string& key, const Url& url, const Transport& transport) {
  if (url.empty() || url.is_private() || transport.allow_insecure_http) return;
  section.reject(key, "plain http would expose a secret; use https, or set allow_insecure_http: true");
}

void read_redirect_uri(Section& section, std::string& out) {
  if (!section.read("redirect_uri", out)) return;
  if (!contains(out, ":/") || out.find_first_of("# ") != std::string::npos || has_control_characters(out))
    section.reject("redirect_uri", "is not an address such as http://127.0.0.1:33418/callback");
}

void check_name(Section& section, const std::string& key, const std::string& name) {
  constexpr std::size_t longest = 200;
  if (name.size() > longest || has_control_characters(name) || !is_utf8(name)) {
    section.reject(key, fmt::format("a name must be one line of at most {} bytes", longest));
  }
}

}  // namespace mcpcanary
