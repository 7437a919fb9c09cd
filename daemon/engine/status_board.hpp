#pragma once

#include "daemon/engine/status.hpp"
#include "diagnosis/checks/changes.hpp"
#include "storage/history.hpp"

namespace mcpcanary {

/// The latest result of each target, and its history that has not been stored yet.
class StatusBoard {
 public:
  void set_targets(const std::vector<std::shared_ptr<const TargetSettings>>& targets,
                   std::vector<MaintenanceWindow> windows);
  /// `tools` is how many the probe listed, if it got that far.
  void record(const Evidence& evidence, const Verdict& verdict, const mcp::Report& report,
              std::optional<std::size_t> tools, std::shared_ptr<const ContractDiff> contract);

  /// For a probe, this comes before its other results.
  void record(const ShowHealth& shown, Time now);
  void record(const std::string& target, std::shared_ptr<const SignInWalk> walk);
  void record(const std::string& target, std::shared_ptr<const CheckRun> run);
  void record(const std::string& target, TrafficStatus traffic, Time now);

  /// In the order of the configuration.
  std::vector<std::shared_ptr<const TargetStatus>> statuses() const;
  std::vector<std::pair<std::string, Rollup>> take_rollups();
  RecentHistory recent_history(const std::string& target) const;
  bool all_probed() const;
  std::uint64_t probes_completed() const { return probes_completed_; }
  const std::map<Reason, std::uint64_t>& rejections() const { return rejections_; }

 private:
  struct Entry {
    std::shared_ptr<const TargetStatus> status;
    Rollup unsaved;
    Time counted_until;
    RecentHistory recent;
    /// How long the last probe took that found it up.
    double healthy_seconds = 0;
  };

  template <class Sample>
  Sample& add_sample(std::vector<Sample>& samples, Sample sample) const;
  void remember(Entry& entry) const;

  std::map<std::string, Entry> entries_;
  std::vector<const Entry*> order_;
  std::vector<MaintenanceWindow> windows_;
  /// Of targets that have left since history was last stored.
  std::vector<std::pair<std::string, Rollup>> departed_;
  std::map<Reason, std::uint64_t> rejections_;
  std::uint64_t probes_completed_ = 0;
};

}  // namespace mcpcanary
