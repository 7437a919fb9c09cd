#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {

void check_files(Turn& turn, const std::vector<BrokenFile>& broken) {
  std::vector<Subject> mended;
  for (const auto& [check, record] : turn.faults.records()) {
    if (check.scope == Scope::file && std::ranges::count(broken, check.owner, &BrokenFile::file) == 0)
      mended.push_back(check);
  }
  for (const Subject& check : mended) turn.faults.drop(check, "The file has been corrected or removed");
  for (const BrokenFile& file : broken) {
    const char* consequence = file.kept ? "its last good version stays in force" : "none of its targets is watched";
    Finding finding =
        finding_of(Cause::config_broken, file.file, {{"consequence", consequence}, {"problem", file.problems.front()}});
    finding.evidence = file.problems;
    finding.wording_key = finding.summary;
    const Subject check = finding.subject;
    turn.faults.prove(check, {std::move(finding), Hurts::monitor}, turn.now);
  }
}

}  // namespace mcpcanary::correlation
