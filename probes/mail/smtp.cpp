#include "probes/mail/smtp.hpp"

#include <curl/curl.h>
#include <boost/asio/ip/host_name.hpp>

#include "base/blocking.hpp"
#include "base/handle.hpp"
#include "base/text.hpp"

namespace mcpcanary::mail {
namespace {

/// Left to itself, libcurl picks GSSAPI, which needs a Kerberos ticket and not a password, and tries nothing after it.
/// The second choice is for a server that offers none of the first.
constexpr std::array login_methods = {"AUTH=PLAIN;AUTH=LOGIN", "AUTH=CRAM-MD5;AUTH=DIGEST-MD5;AUTH=NTLM"};

struct Session {
  std::string_view unsent;
  std::stop_token stop;
  /// The server's last 4xx or 5xx reply, unless that was about a recipient.
  std::string complaint = {};
  /// One for each recipient so far, and empty for one that was accepted.
  std::vector<std::string> about_recipients = {};
  bool asks_about_recipient = false;
  std::array<char, CURL_ERROR_SIZE> error = {};
};

std::size_t on_upload(char* buffer, std::size_t size, std::size_t count, void* session) {
  std::string_view& unsent = static_cast<Session*>(session)->unsent;
  const std::size_t copied = unsent.copy(buffer, size * count);
  unsent.remove_prefix(copied);
  return copied;
}

// Only libcurl's trace shows which command a reply belongs to.
int on_trace(CURL* /*easy*/, curl_infotype kind, char* data, std::size_t size, void* context) {
  Session& session = *static_cast<Session*>(context);
  const std::string_view line(data, size);
  if (kind == CURLINFO_HEADER_OUT) {
    session.asks_about_recipient = line.starts_with("RCPT TO:");
    if (session.asks_about_recipient) session.about_recipients.emplace_back();
  } else if (kind == CURLINFO_HEADER_IN && (line.starts_with('4') || line.starts_with('5'))) {
    (session.asks_about_recipient ? session.about_recipients.back() : session.complaint) = trim(line);
  }
  return 0;
}

int on_progress(void* session, curl_off_t /*to_get*/, curl_off_t /*got*/, curl_off_t /*to_send*/, curl_off_t /*sent*/) {
  return static_cast<Session*>(session)->stop.stop_requested() ? 1 : 0;
}

void set_transport(CURL* easy, const Submission& submission, const Secret& proxy) {
  const Transport& transport = submission.transport;
  // A relay on loopback often offers a certificate that nobody trusts, so TLS is used there only when asked for.
  const bool needs_tls = !is_loopback(submission.server.host) || !transport.ca_file.empty() || !proxy.empty();
  curl_easy_setopt(easy, CURLOPT_USE_SSL, static_cast<long>(needs_tls ? CURLUSESSL_ALL : CURLUSESSL_NONE));
  if (!transport.ca_file.empty()) {
    curl_easy_setopt(easy, CURLOPT_CAINFO, transport.ca_file.c_str());
    curl_easy_setopt(easy, CURLOPT_CAPATH, nullptr);
  }
  if (!transport.cert_file.empty()) curl_easy_setopt(easy, CURLOPT_SSLCERT, transport.cert_file.c_str());
  if (!transport.key_file.empty()) curl_easy_setopt(easy, CURLOPT_SSLKEY, transport.key_file.c_str());
  curl_easy_setopt(easy, CURLOPT_PROXY, std::string(proxy.reveal()).c_str());
  curl_easy_setopt(easy, CURLOPT_NOPROXY, "");
  curl_easy_setopt(easy, CURLOPT_HTTPPROXYTUNNEL, 1L);
  curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
  curl_easy_setopt(easy, CURLOPT_FORBID_REUSE, 1L);
  curl_easy_setopt(easy, CURLOPT_TIMEOUT_MS, submission.timeout.count());
  curl_easy_setopt(easy, CURLOPT_SERVER_RESPONSE_TIMEOUT, static_cast<long>(in_seconds(submission.timeout)));
}

/// libcurl greets with the URL's path, or else with the host's name up to its first dot, which many servers refuse.
std::string url_with_greeting(const Submission& submission) {
  if (submission.server.path.size() > 1) return submission.server.text;
  boost::system::error_code unnamed;
  const std::string host = asio::ip::host_name(unnamed);
  const std::string domain = submission.from.substr(submission.from.rfind('@') + 1);
  return submission.server.origin + "/" + (contains(host, ".") ? host : contains(domain, ".") ? domain : "[127.0.0.1]");
}

CURLcode converse(const Submission& submission, const Secret& proxy, const char* login_method, Session& session) {
  Handle<curl_slist, curl_slist_free_all> recipients;
  for (const std::string& address : submission.to) {
    curl_slist* head = curl_slist_append(recipients.get(), ("<" + address + ">").c_str());
    if (!recipients) recipients.reset(head);
  }
  const Handle<CURL, curl_easy_cleanup> handle(curl_easy_init());
  CURL* easy = handle.get();
  if (easy == nullptr || !recipients) return CURLE_OUT_OF_MEMORY;
  set_transport(easy, submission, proxy);
  curl_easy_setopt(easy, CURLOPT_URL, url_with_greeting(submission).c_str());
  if (!submission.username.empty()) {
    curl_easy_setopt(easy, CURLOPT_LOGIN_OPTIONS, login_method);
    curl_easy_setopt(easy, CURLOPT_USERNAME, submission.username.c_str());
    curl_easy_setopt(easy, CURLOPT_PASSWORD, std::string(submission.password.reveal()).c_str());
  }
  curl_easy_setopt(easy, CURLOPT_MAIL_FROM, ("<" + submission.from + ">").c_str());
  curl_easy_setopt(easy, CURLOPT_MAIL_RCPT, recipients.get());
  curl_easy_setopt(easy, CURLOPT_MAIL_RCPT_ALLLOWFAILS, 1L);
  curl_easy_setopt(easy, CURLOPT_UPLOAD, 1L);
  curl_easy_setopt(easy, CURLOPT_READFUNCTION, on_upload);
  curl_easy_setopt(easy, CURLOPT_READDATA, &session);
  curl_easy_setopt(easy, CURLOPT_DEBUGFUNCTION, on_trace);
  curl_easy_setopt(easy, CURLOPT_DEBUGDATA, &session);
  curl_easy_setopt(easy, CURLOPT_VERBOSE, 1L);
  curl_easy_setopt(easy, CURLOPT_XFERINFOFUNCTION, on_progress);
  curl_easy_setopt(easy, CURLOPT_XFERINFODATA, &session);
  curl_easy_setopt(easy, CURLOPT_NOPROGRESS, 0L);
  curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, session.error.data());
  return curl_easy_perform(easy);
}

Submitted outcome_of(const Submission& submission, CURLcode code, const Session& session,
                     const std::vector<Secret>& secrets) {
  const auto refusal_in = [&](const std::string& reply) {
    // A wrong password can be corrected, so the message waits for that.
    return Refusal{"the mail server answered " + scrub(reply, secrets),
                   reply.starts_with('5') && code != CURLE_LOGIN_DENIED};
  };
  std::map<std::string, Refusal> refused;
  for (std::size_t nth = 0; nth < std::min(session.about_recipients.size(), submission.to.size()); ++nth) {
    if (!session.about_recipients[nth].empty()) refused[submission.to[nth]] = refusal_in(session.about_recipients[nth]);
  }
  if (code == CURLE_OK) return refused;
  if (has(session.about_recipients, "") || session.about_recipients.size() < submission.to.size()) {
    const std::string error =
        scrub(session.error[0] != '\0' ? session.error.data() : curl_easy_strerror(code), secrets);
    if (code == CURLE_USE_SSL_FAILED)
      return tl::unexpected(Refusal{"the mail server offers no TLS, which is required: " + error});
    return tl::unexpected(session.complaint.empty() ? Refusal{error} : refusal_in(session.complaint));
  }
  // Every recipient was refused. The message waits as long as one of them may still take it.
  const auto passing =
      std::find_if(refused.begin(), refused.end(), [](const auto& one) { return !one.second.permanent; });
  return tl::unexpected((passing == refused.end() ? refused.begin() : passing)->second);
}

Submitted submit_and_wait(const Submission& submission, const std::stop_token& stop) {
  const auto proxy = submission.transport.proxy.read();
  if (!proxy) return tl::unexpected(Refusal{proxy.error()});
  for (const char* method : login_methods) {
    Session session{submission.text, stop};
    const CURLcode code = converse(submission, *proxy, method, session);
    if (code != CURLE_LOGIN_DENIED || !session.complaint.empty())
      return outcome_of(submission, code, session, {submission.password, *proxy});
  }
  return tl::unexpected(Refusal{"the mail server offers no way to log in with a password"});
}

}  // namespace

// libcurl blocks while it waits for an SMTP server's last replies, even in its multi interface, so this takes a thread.
Task<Submitted> submit(Submission submission) {
  Submitted outcome;
  std::function<void(std::stop_token)> send = [&](const std::stop_token& stop) {
    outcome = submit_and_wait(submission, stop);
  };
  co_await run_on_thread(std::move(send));
  co_return outcome;
}

}  // namespace mcpcanary::mail
