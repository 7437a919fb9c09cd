#pragma once

#include "daemon/watch/issuer_watch.hpp"
#include "probes/diagnosis/target_history.hpp"
#include "storage/history.hpp"

namespace mcpcanary {

/// Turns one target's verdicts and side findings into incidents.
class TargetReporter {
 public:
  TargetReporter(Services services, KnownTools tools) : services_(services), tools_(std::move(tools)) {}
  void configure(std::shared_ptr<const TargetSettings> target, std::shared_ptr<IssuerWatch> issuer);
  /// Leaves every shared incident, for a target that is no longer watched.
  void withdraw();
  /// Counts the target among the victims of an incident that is open from before a restart.
  void rejoin(const Subject& subject);

  /// Evidence with only the target's history filled in.
  Evidence history() const;
  void report(const Verdict& verdict, const Evidence& evidence, bool scheduled);
  void report_certificate(std::optional<Time> expiry);
  void report_tools(mcp::ToolDigests listed, const std::string& revision);
  /// `how` completes "it lists tools to a request ..."; empty if the target refused what it must.
  void report_enforcement(const std::string& how, bool confirmed);

 private:
  Subject own_subject(const std::string& topic = "") const { return target_subject(target_->name, topic); }
  void raise(Finding finding, const std::optional<TimelineEntry>& last_healthy = {});
  void join(const Ruling& ruling, const Evidence& evidence);
  void leave(const std::optional<Subject>& successor = {});
  void report_own(const Ruling& ruling, const Evidence& evidence, bool also_shared);
  void report_trust(const Evidence& evidence);

  Services services_;
  std::shared_ptr<const TargetSettings> target_;
  std::shared_ptr<IssuerWatch> issuer_;
  TargetHistory history_;
  std::optional<Time> last_healthy_;
  std::optional<Subject> joined_;
  std::vector<Subject> trusted_compromised_;

  KnownTools tools_;
  std::string revision_;
  std::unique_ptr<mcp::ToolDigests> changed_tools_;
  int same_tools_in_a_row_ = 0;
  int unenforced_in_a_row_ = 0;
  int enforced_in_a_row_ = 0;
};

}  // namespace mcpcanary
