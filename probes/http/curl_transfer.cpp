#include "probes/http/curl_transfer.hpp"

#include <netdb.h>
#include <sys/eventfd.h>

#include "base/text.hpp"
#include "base/version.hpp"

namespace mcpcanary::http {
namespace {

constexpr std::size_t header_limit = 256 * limits::kibibyte;

CURLcode use_trust_store(CURL* /*easy*/, void* context, void* store) {
  const auto set = SSL_CTX_set1_verify_cert_store(static_cast<SSL_CTX*>(context), static_cast<X509_STORE*>(store));
  return set == 1 ? CURLE_OK : CURLE_OUT_OF_MEMORY;
}

template <class Value>
Value transfer_info(CURL* easy, CURLINFO what) {
  Value value{};
  curl_easy_getinfo(easy, what, &value);
  return value;
}

std::string tail_of(std::string_view bytes) {
  return std::string(bytes.substr(bytes.size() - std::min<std::size_t>(bytes.size(), 3)));
}

/// libcurl reports a lack of descriptors as the peer's failure, so it is checked separately.
bool out_of_descriptors() {
  constexpr int needed_to_resolve = 3;
  std::array<FileDescriptor, needed_to_resolve> spare;
  for (auto& descriptor : spare) descriptor = FileDescriptor(eventfd(0, EFD_CLOEXEC));
  return !spare.back();
}

}  // namespace

CurlTransfer::CurlTransfer(CurlClient& client, std::shared_ptr<CURLSH> pool, const Transport& transport,
                           Request request)
    : Transfer(client.loop(), std::move(request)),
      client_(client),
      share_(client.budget_, [this] { drop_reply(); }),
      pool_(std::move(pool)),
      easy_(curl_easy_init()) {
  if (!easy_) throw std::bad_alloc();
  const auto prepared = prepare_request().and_then([&] { return prepare_transport(transport); });
  if (!prepared) {
    response_.error = forbidden_ ? explain(CURLE_COULDNT_CONNECT) : Error{Fault::not_sent, prepared.error()};
  } else if (curl_multi_add_handle(client_.multi_.get(), easy_.get()) != CURLM_OK) {
    response_.error = Error{Fault::overload, "libcurl could not start the request"};
  }
  done_ = response_.error.has_value();
}

CurlTransfer::~CurlTransfer() {
  if (!done_) curl_multi_remove_handle(client_.multi_.get(), easy_.get());
  if (client_.trace) {
    response_.body = traced_body_;
    client_.trace(request_, response_);
  }
}

Result<void> CurlTransfer::add_header(std::string_view name, std::string_view value) {
  if (has_control_characters(value)) return fail("the value for the {} header holds a control character", name);
  // libcurl drops "Name:" and sends "Name;" as an empty header.
  const std::string line = value.empty() ? fmt::format("{};", name) : fmt::format("{}: {}", name, value);
  curl_slist* head = curl_slist_append(header_list_.get(), line.c_str());
  if (head == nullptr) throw std::bad_alloc();
  if (!header_list_) header_list_.reset(head);
  return {};
}

Result<void> CurlTransfer::prepare_request() {
  header_list_.reset(curl_slist_append(nullptr, "Expect:"));
  for (const auto& [name, value] : request_.headers) {
    if (auto added = add_header(name, value); !added) return added;
  }
  for (const auto& [name, value] : request_.secret_headers) {
    if (auto added = add_header(name, value.reveal()); !added) return added;
  }
  static const std::string user_agent = fmt::format("mcpcanary/{}", version);
  const auto time_left = std::chrono::ceil<Duration>(request_.deadline - steady_now());
  CURL* easy = easy_.get();
  curl_easy_setopt(easy, CURLOPT_URL, request_.url.text.c_str());
  curl_easy_setopt(easy, CURLOPT_HTTPHEADER, header_list_.get());
  curl_easy_setopt(easy, CURLOPT_USERAGENT, user_agent.c_str());
  curl_easy_setopt(easy, CURLOPT_UPLOAD_BUFFERSIZE, static_cast<long>(16 * limits::kibibyte));
  curl_easy_setopt(easy, CURLOPT_ACCEPT_ENCODING, "gzip");
  curl_easy_setopt(easy, CURLOPT_TIMEOUT_MS, std::max(1L, time_left.count()));
  if (request_.method == "POST" || (request_.method == "DELETE" && !request_.body.empty())) {
    curl_easy_setopt(easy, CURLOPT_POSTFIELDS, request_.body.data());
    curl_easy_setopt(easy, CURLOPT_POSTFIELDSIZE, static_cast<long>(request_.body.size()));
  }
  if (request_.method != "GET" && request_.method != "POST") {
    curl_easy_setopt(easy, CURLOPT_CUSTOMREQUEST, request_.method.c_str());
  }
  curl_easy_setopt(easy, CURLOPT_CONNECT_ONLY, request_.connect_only ? 1L : 0L);
  curl_easy_setopt(easy, CURLOPT_PRIVATE, this);
  curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, message_.data());
  curl_easy_setopt(easy, CURLOPT_PREREQFUNCTION, on_connected);
  curl_easy_setopt(easy, CURLOPT_PREREQDATA, this);
  curl_easy_setopt(easy, CURLOPT_HEADERFUNCTION, on_header);
  curl_easy_setopt(easy, CURLOPT_HEADERDATA, this);
  curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_body);
  curl_easy_setopt(easy, CURLOPT_WRITEDATA, this);
  return {};
}

Result<void> CurlTransfer::prepare_destination(const Transport& transport) {
  chosen_from_ = transport.chosen_from;
  if (const std::string& address = transport.connect_to; !address.empty()) {
    const bool has_port = contains(address, ":") && !address.ends_with(']');
    connect_to_.reset(curl_slist_append(nullptr, ("::" + address + (has_port ? "" : ":")).c_str()));
    if (!connect_to_) throw std::bad_alloc();
    curl_easy_setopt(easy_.get(), CURLOPT_CONNECT_TO, connect_to_.get());
  }
  if (proxied_) {
    // The proxy resolves names, so only it can judge them.
    response_.reach = reach_of(request_.url.host).value_or(Reach::internet);
    forbidden_ = chosen_from_ && !may_follow(*chosen_from_, response_.reach);
  } else {
    curl_easy_setopt(easy_.get(), CURLOPT_OPENSOCKETFUNCTION, on_open_socket);
    curl_easy_setopt(easy_.get(), CURLOPT_OPENSOCKETDATA, this);
  }
  return forbidden_ ? fail("the address is forbidden") : Result<void>();
}

// This sees the very address that is connected to, so a name cannot pass a check and then resolve to another.
curl_socket_t CurlTransfer::on_open_socket(void* self, curlsocktype /*purpose*/, curl_sockaddr* address) {
  auto& transfer = *static_cast<CurlTransfer*>(self);
  std::array<char, NI_MAXHOST> text{};
  std::array<char, NI_MAXSERV> port{};
  getnameinfo(&address->addr, address->addrlen, text.data(), text.size(), port.data(), port.size(),
              NI_NUMERICHOST | NI_NUMERICSERV);
  transfer.response_.peer.address = address->family == AF_INET6 ? fmt::format("[{}]:{}", text.data(), port.data())
                                                                : fmt::format("{}:{}", text.data(), port.data());
  const auto reach = transfer.chosen_from_ ? reach_of(text.data()) : std::nullopt;
  if (!transfer.chosen_from_ || (reach && may_follow(*transfer.chosen_from_, *reach)))
    return socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
  transfer.forbidden_ = true;
  return CURL_SOCKET_BAD;
}

Result<void> CurlTransfer::prepare_transport(const Transport& transport) {
  const auto proxy = transport.proxy.read();
  if (!proxy) return fail("the monitor {}", proxy.error());
  proxied_ = !proxy->empty();
  if (proxied_) {
    request_.other_secrets.push_back(*proxy);
    response_.peer = {address_of_proxy(*proxy), true};
  }
  if (auto prepared = prepare_destination(transport); !prepared) return prepared;
  CURL* easy = easy_.get();
  curl_easy_setopt(easy, CURLOPT_SHARE, pool_.get());
  curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(easy, CURLOPT_DNS_CACHE_TIMEOUT, 0L);
  // Without this, giving up on a lookup blocks the loop until the resolver's thread returns.
  curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
  // Empty strings stop libcurl from consulting the environment.
  curl_easy_setopt(easy, CURLOPT_PROXY, std::string(proxy->reveal()).c_str());
  curl_easy_setopt(easy, CURLOPT_NOPROXY, "");
  curl_easy_setopt(easy, CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L);
  if (request_.url.scheme != "https") {
    // Some forward proxies, such as tinyproxy, cannot serve a second request but do not say so.
    curl_easy_setopt(easy, CURLOPT_FORBID_REUSE, proxied_ ? 1L : 0L);
    return {};
  }

  const auto trusted = client_.trust_.get(transport.ca_file);
  if (!trusted) return fail("{}", trusted.error());
  trusted_ = *trusted;
  curl_easy_setopt(easy, CURLOPT_CAINFO, nullptr);
  curl_easy_setopt(easy, CURLOPT_CAPATH, nullptr);
  curl_easy_setopt(easy, CURLOPT_SSL_CTX_FUNCTION, use_trust_store);
  curl_easy_setopt(easy, CURLOPT_SSL_CTX_DATA, trusted_.get());
  // A resumed session does not show the certificate, and so would hide a broken renewal.
  curl_easy_setopt(easy, CURLOPT_SSL_SESSIONID_CACHE, 0L);
  if (!transport.cert_file.empty()) curl_easy_setopt(easy, CURLOPT_SSLCERT, transport.cert_file.c_str());
  if (!transport.key_file.empty()) curl_easy_setopt(easy, CURLOPT_SSLKEY, transport.key_file.c_str());
  return {};
}

int CurlTransfer::on_connected(void* self, char* peer, char* /*local*/, int /*peer_port*/, int /*local_port*/) {
  auto& transfer = *static_cast<CurlTransfer*>(self);
  // libcurl comes here a second time only to repeat the request.
  if (std::exchange(transfer.connected_, true) && transfer.request_.at_most_once) return CURL_PREREQFUNC_ABORT;
  if (!transfer.proxied_) transfer.response_.reach = reach_of(peer).value_or(Reach::internet);
  return CURL_PREREQFUNC_OK;
}

std::size_t CurlTransfer::on_header(char* data, std::size_t size, std::size_t count, void* self) {
  auto& transfer = *static_cast<CurlTransfer*>(self);
  if (transfer.response_.status != 0) return size * count;  // Trailers.
  transfer.received_ += size * count;
  transfer.over_limit_ = transfer.received_ > header_limit;
  if (transfer.over_limit_) return CURL_WRITEFUNC_ERROR;
  transfer.accept_header(trim({data, size * count}));
  if (!transfer.dropped_) transfer.share_.grow(size * count + sizeof(Fields::value_type));
  return size * count;
}

void CurlTransfer::accept_header(std::string_view line) {
  if (line.starts_with("HTTP/")) {
    response_.headers.clear();
  } else if (const auto colon = line.find(':'); colon != std::string_view::npos) {
    if (!dropped_) response_.headers.emplace_back(lower(line.substr(0, colon)), trim(line.substr(colon + 1)));
  } else if (const auto status = transfer_info<long>(easy_.get(), CURLINFO_RESPONSE_CODE);
             line.empty() && status >= 200) {
    response_.status = static_cast<int>(status);
    received_ = 0;
    record_connection();
    // Growing step by step would copy a large body several times.
    const auto length = transfer_info<curl_off_t>(easy_.get(), CURLINFO_CONTENT_LENGTH_DOWNLOAD_T);
    expected_ = static_cast<std::size_t>(std::clamp<curl_off_t>(length, 0, limits::mebibyte));
    changed_.notify();
  }
}

void CurlTransfer::record_connection() {
  // A connection that was kept alive shows the certificate of its day, which may have been renewed since.
  if (transfer_info<long>(easy_.get(), CURLINFO_NUM_CONNECTS) == 0) return;
  const auto resolved = transfer_info<double>(easy_.get(), CURLINFO_NAMELOOKUP_TIME);
  const auto connected = transfer_info<double>(easy_.get(), CURLINFO_CONNECT_TIME);
  const auto secured = transfer_info<double>(easy_.get(), CURLINFO_APPCONNECT_TIME);
  response_.timings = {resolved, std::max(0.0, connected - resolved), std::max(0.0, secured - connected)};
  if (!trusted_) return;
  const auto* session = transfer_info<const curl_tlssessioninfo*>(easy_.get(), CURLINFO_TLS_SSL_PTR);
  if (session != nullptr && session->backend == CURLSSLBACKEND_OPENSSL && session->internals != nullptr) {
    response_.certificate = first_to_expire(*static_cast<const SSL*>(session->internals));
  }
}

std::size_t CurlTransfer::on_body(char* data, std::size_t size, std::size_t count, void* self) {
  auto& transfer = *static_cast<CurlTransfer*>(self);
  transfer.received_ += size * count;
  transfer.over_limit_ = transfer.received_ > transfer.request_.reply_limit;
  if (transfer.over_limit_) return CURL_WRITEFUNC_ERROR;
  const std::string_view bytes(data, size * count);
  transfer.tail_ = tail_of(transfer.tail_ + tail_of(bytes));
  if (transfer.dropped_) return bytes.size();
  std::string& body = transfer.response_.body;
  if (transfer.received_ == bytes.size()) body.reserve(transfer.expected_);
  body.append(bytes);
  if (transfer.client_.trace) transfer.traced_body_.append(bytes);
  transfer.changed_.notify();
  transfer.share_.grow(bytes.size());
  return bytes.size();
}

// It is still read to its end, since a stall or an oversized reply is the server's fault whatever the body held.
void CurlTransfer::drop_reply() {
  constexpr std::size_t usual_headers = 100;
  dropped_ = true;
  std::string().swap(response_.body);
  if (response_.status == 0 || response_.headers.size() > usual_headers) Fields().swap(response_.headers);
  changed_.notify();
}

bool CurlTransfer::may_have_been_whole(CURLcode code) const {
  // A stream of events may stay open after the one that was wanted.
  const bool after_event = tail_.ends_with("\n\n") || tail_.ends_with("\n\r\n") || tail_.ends_with("\r\r");
  return code == CURLE_OK || (!over_limit_ && after_event && response_.is_event_stream());
}

void CurlTransfer::finish(CURLcode code) {
  share_.complete();
  if (dropped_ && may_have_been_whole(code)) {
    response_.error = Error{Fault::overload,
                            fmt::format("the monitor was receiving more than {} of replies at once",
                                        size_in_words(limits::bytes_in_flight)),
                            true};
  } else if (code != CURLE_OK) {
    response_.error = explain(code);
    response_.error->request_sent = connected_;
  } else if (response_.status == 0) {
    response_.error = Error{Fault::bad_reply, "the reply was cut short in its headers", true};
  }
  curl_multi_remove_handle(client_.multi_.get(), easy_.get());
  done_ = true;
  changed_.notify();
}

Error CurlTransfer::explain(CURLcode code) const {
  const std::string message = printable(message_[0] != '\0' ? message_.data() : curl_easy_strerror(code));
  const std::string& host = request_.url.host;
  const bool replying = response_.status != 0;
  if (forbidden_ && code == CURLE_COULDNT_CONNECT) {
    return {.fault = Fault::connect,
            .detail = fmt::format("{} is a loopback, private or link-local address, which this server may not send the "
                                  "monitor to without allow_private_addresses",
                                  host),
            .forbidden_address = true};
  }
  if (over_limit_) {
    const auto limit = size_in_words(replying ? request_.reply_limit : header_limit);
    return {Fault::bad_reply,
            fmt::format("the reply{} larger than the limit of {}", replying ? " is" : "'s headers are", limit), true,
            true};
  }
  if (const auto tunnel = transfer_info<long>(easy_.get(), CURLINFO_HTTP_CONNECTCODE); tunnel >= 300) {
    return {Fault::connect, fmt::format("the proxy answered HTTP {} when asked to connect to {}", tunnel, host)};
  }
  if (code == CURLE_OUT_OF_MEMORY || contains(message, "thread failed") || (!replying && out_of_descriptors())) {
    return {Fault::overload, "the monitor is out of memory, threads or file descriptors"};
  }
  switch (code) {
    case CURLE_COULDNT_RESOLVE_HOST:
      return {Fault::dns, fmt::format("the name {} does not resolve", host)};
    case CURLE_ABORTED_BY_CALLBACK:
      return {Fault::connect, "the connection closed without a reply"};
    case CURLE_COULDNT_RESOLVE_PROXY:
      return {Fault::dns, "the proxy's name does not resolve"};
    case CURLE_COULDNT_CONNECT: {
      const auto number = static_cast<int>(transfer_info<long>(easy_.get(), CURLINFO_OS_ERRNO));
      const std::string place = message.substr(0, message.find(" after "));
      return {Fault::connect, number == 0 ? place : place + ": " + std::generic_category().message(number)};
    }
    case CURLE_OPERATION_TIMEDOUT:
      if (contains(message, "Resolving")) return {Fault::dns, fmt::format("the lookup of {} timed out", host)};
      if (replying) return {Fault::timeout, "the reply began but did not end in time"};
      return {Fault::timeout, connected_ ? "no reply came in time" : "the connection was not established in time"};
    case CURLE_PEER_FAILED_VERIFICATION:
      return {Fault::tls,
              describe_certificate_fault(transfer_info<long>(easy_.get(), CURLINFO_SSL_VERIFYRESULT), message, host)};
    case CURLE_SSL_CONNECT_ERROR:
    case CURLE_SSL_CERTPROBLEM:
    case CURLE_SSL_CIPHER:
    case CURLE_SSL_CLIENTCERT:
      return {Fault::tls, "the TLS handshake failed: " + message};
    case CURLE_GOT_NOTHING:
    case CURLE_SEND_ERROR:
    case CURLE_RECV_ERROR:
    case CURLE_PARTIAL_FILE:
    case CURLE_PROXY:
      // TLS 1.3 reports a refused client certificate only after the handshake.
      if (contains(message, "alert")) return {Fault::tls, "the TLS handshake failed: " + message};
      if (replying) return {Fault::bad_reply, "the reply was cut short"};
      return {Fault::connect, "the connection closed without a reply"};
    default:
      return {Fault::bad_reply, "the reply is not valid HTTP: " + message};
  }
}

}  // namespace mcpcanary::http
