#pragma once

#include <set>

#include "probes/mcp/greeting.hpp"

namespace mcpcanary::mcp {

/// One pass through the steps of a probe, in one MCP session.
class Conversation {
 public:
  /// All four must outlive it.
  Conversation(Channel& channel, const TargetSettings& target, const Plan& plan, Report& report)
      : channel_(channel), target_(target), plan_(plan), report_(report) {}

  /// `greeting` must not have begun.
  Task<Attempt<void>> run(Task<Attempt<Greeting>> greeting, Memory& memory);
  /// In place of `run`, for a check's steps. The tools are listed first if it calls any, as clients do.
  Task<Attempt<void>> begin_steps(Task<Attempt<Greeting>> greeting, bool calls_tools);
  /// Sends it once, whatever comes of it. A result that says `isError` is no failure here.
  Task<Attempt<Json>> take_step(StepAction action, std::string subject, Json arguments);

  /// Its era is unknown until the greeting has succeeded.
  Greeting greeting() const { return greeting_.value_or(Greeting()); }
  Era era() const { return greeting_ ? greeting_->era : Era::unknown; }

 private:
  /// Resources or prompts.
  struct List {
    /// "resource" or "prompt".
    std::string noun;
    bool declared;
    const std::vector<std::string>& expected;
    std::optional<std::size_t>& count;
  };
  using ReadPage = std::function<Attempt<void>(const Json&)>;

  double other_seconds() const;
  void end_step();
  void begin(Step step, Phase phase);
  bool modern() const { return era() == Era::modern; }
  Task<Attempt<void>> open(Task<Attempt<Greeting>> greeting);
  Task<Attempt<Json>> ask(const std::string& method, Json params, Fields headers);
  Task<Attempt<void>> list_pages(std::string method, std::string noun, ReadPage read_page, bool only_first);
  Task<Attempt<void>> list_tools(Memory& memory);
  Attempt<void> add_page(const Json& result, std::vector<ReplyPointer>& pages);
  Task<Attempt<void>> list_names(const List& list);
  Task<Attempt<void>> list_others();
  Task<> list_offer(bool can_ask);
  Task<Attempt<void>> list_items(const contract::List& list);
  void complete(Failure& failure) const;
  Task<Attempt<Json>> call(std::string tool, Json arguments, Json definition);
  Task<Attempt<Json>> read(std::string uri);
  Task<Attempt<Json>> ask_by_name(std::string method, Json params, Fields headers, std::string name);
  Task<Attempt<void>> call_tool();
  Task<Attempt<void>> read_resource();
  Attempt<void> check_text(const Json& result, const std::string& wanted, const char* what) const;

  Channel& channel_;
  const TargetSettings& target_;
  const Plan& plan_;
  Report& report_;
  Step step_ = Step::greeting;
  Phase phase_ = Phase::greeting;
  Instant step_started_ = steady_now();
  double other_before_ = other_seconds();
  std::optional<Greeting> greeting_;
  Json called_tool_;
};

}  // namespace mcpcanary::mcp
