#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/address.hpp"
#include "base/encoding.hpp"
#include "base/secret.hpp"
#include "base/text.hpp"
#include "base/time.hpp"
#include "base/url.hpp"
#include "diagnosis/answer.hpp"
#include "diagnosis/validity.hpp"

namespace mcpcanary::http {

using SecretFields = std::vector<std::pair<std::string, Secret>>;

struct Request {
  std::string method = "GET";
  Url url;
  Fields headers;
  SecretFields secret_headers;
  std::string body;
  /// What else to remove from any text that quotes this exchange.
  std::vector<Secret> other_secrets;
  Instant deadline;
  std::size_t reply_limit = limits::reply_bytes;
  /// Only for public documents. Otherwise just a 307 or 308 to the same origin is followed.
  bool follow_any_redirect = false;
  /// It only connects, to see whether the peer can be reached.
  bool connect_only = false;
  /// It has side effects, so it is not sent again if a connection that was used before closes without a reply.
  bool at_most_once = false;
  /// For a caller that follows them itself.
  bool follow_no_redirect = false;
  /// Set if the reply may be large, so that reading it gives way to other work. The seconds that this costs add up
  /// here.
  std::shared_ptr<double> seconds_given_way;

  std::vector<Secret> secrets() const;
};

Request post_request(const Url& url, const std::string& content_type, std::string body);

enum class Fault {
  dns,
  connect,
  tls,
  timeout,
  /// The peer answered, but not with a complete HTTP reply within the limits.
  bad_reply,
  /// This process ran out of descriptors, threads or memory. It says nothing about the peer.
  overload,
  /// The monitor could not put the request together, as when a file that it needs is unreadable.
  not_sent,
};

struct Error {
  Fault fault;
  std::string detail;
  /// Whether the peer may have acted on the request.
  bool request_sent = false;
  /// The reply was cut off for its size.
  bool over_limit = false;
  /// A server chose the address, and it is further inside the network than that server.
  bool forbidden_address = false;

  /// Whether nothing at all came back from the network.
  bool unreachable() const {
    return fault == Fault::dns || fault == Fault::connect || fault == Fault::timeout || fault == Fault::not_sent;
  }
};

struct ConnectTimings {
  double dns = 0;
  double connect = 0;
  double tls = 0;
};

inline bool is_markup(std::string_view body) { return trim(body).starts_with('<'); }

struct Response {
  std::optional<Error> error;
  /// 0 until the headers are complete.
  int status = 0;
  /// Names are in lower case.
  Fields headers;
  std::string body;
  /// After redirects.
  Url url;
  bool too_many_redirects = false;
  /// In seconds; zero on a reused connection.
  ConnectTimings timings;
  /// Of the peer. Through a proxy only an address in the URL itself shows it.
  Reach reach = Reach::internet;
  /// Known only for a new connection.
  Peer peer;
  /// Of the verified chain, the one that expires first. Known only for a new connection.
  std::optional<Validity> certificate;

  bool ok() const { return !error && status >= 200 && status < 300; }
  /// Whether trying again later could help.
  bool transient() const { return error || status == 408 || status == 429 || status >= 500; }
  /// Whether an OAuth endpoint has not judged the request. It refuses in JSON, so a 403 with a web page is from
  /// something in front of it.
  bool says_nothing_of_the_request() const {
    return transient() || (status == 403 && is_web_page()) || singles_out_the_monitor();
  }
  /// Whether it tells this one caller to slow down, or to prove that it is a browser. That shows nothing about others.
  bool singles_out_the_monitor() const;
  bool is_web_page() const { return is_markup(body); }
  std::string header(std::string_view name) const { return field_value(headers, name); }
  /// The Content-Type in lower case, without its parameters.
  std::string media_type() const;
  bool is_event_stream() const { return media_type() == "text/event-stream"; }
  /// Every value of a repeated header, joined by commas.
  std::string all_headers(std::string_view name) const;
  std::optional<Time> date() const;
  std::optional<Duration> retry_after(Time now) const;
  /// The error, or the status with the start of the body.
  std::string describe(const std::vector<Secret>& secrets) const;
};

/// The host and port in a proxy's URL, without its user and password.
std::string address_of_proxy(const Secret& url);

/// What a person would read in a body: the strings of JSON, or HTML without its markup.
std::vector<std::string> body_statements(std::string_view body);

}  // namespace mcpcanary::http
