#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

namespace mcpcanary {

/// Which targets have accepted a token of which key. It takes one bit for each pair.
class Acceptances {
 public:
  /// True if that is new.
  bool add(const std::string& key_id, const std::string& target);
  void add_all(const Acceptances& other);
  bool contains(const std::string& key_id, const std::string& target) const;
  bool contains_target(const std::string& target) const { return by_target_.contains(target); }
  bool contains_key(const std::string& key_id) const { return position_of(key_id) < keys_.size(); }
  /// In order of name.
  std::vector<std::string> targets_of(const std::string& key_id) const;
  std::vector<std::string> targets() const;

  void forget_target(const std::string& target) { by_target_.erase(target); }
  void forget_keys(const std::function<bool(const std::string& key_id)>& unwanted);

 private:
  std::size_t position_of(const std::string& key_id) const;

  std::vector<std::string> keys_;
  /// Bit n is for `keys_[n]`. Bits past the end are unset.
  std::map<std::string, std::vector<bool>> by_target_;
};

}  // namespace mcpcanary
