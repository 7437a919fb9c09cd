#include "diagnosis/keys/acceptances.hpp"

#include <algorithm>

namespace mcpcanary {
namespace {

bool bit_is_set(const std::vector<bool>& bits, std::size_t position) {
  return position < bits.size() && bits[position];
}

}  // namespace

std::size_t Acceptances::position_of(const std::string& key_id) const {
  return std::find(keys_.begin(), keys_.end(), key_id) - keys_.begin();
}

bool Acceptances::add(const std::string& key_id, const std::string& target) {
  const std::size_t position = position_of(key_id);
  if (position == keys_.size()) keys_.push_back(key_id);
  std::vector<bool>& bits = by_target_[target];
  if (bit_is_set(bits, position)) return false;
  bits.resize(keys_.size());
  bits[position] = true;
  return true;
}

void Acceptances::add_all(const Acceptances& other) {
  for (const std::string& key_id : other.keys_) {
    for (const std::string& target : other.targets_of(key_id)) add(key_id, target);
  }
}

bool Acceptances::contains(const std::string& key_id, const std::string& target) const {
  const auto bits = by_target_.find(target);
  return bits != by_target_.end() && bit_is_set(bits->second, position_of(key_id));
}

std::vector<std::string> Acceptances::targets_of(const std::string& key_id) const {
  const std::size_t position = position_of(key_id);
  std::vector<std::string> names;
  for (const auto& [target, bits] : by_target_) {
    if (bit_is_set(bits, position)) names.push_back(target);
  }
  return names;
}

std::vector<std::string> Acceptances::targets() const {
  std::vector<std::string> names;
  names.reserve(by_target_.size());
  for (const auto& entry : by_target_) names.push_back(entry.first);
  return names;
}

void Acceptances::forget_keys(const std::function<bool(const std::string& key_id)>& unwanted) {
  for (auto position = std::ssize(keys_) - 1; position >= 0; --position) {
    if (!unwanted(keys_[position])) continue;
    keys_.erase(keys_.begin() + position);
    for (auto& [target, bits] : by_target_) {
      if (position < std::ssize(bits)) bits.erase(bits.begin() + position);
    }
  }
}

}  // namespace mcpcanary
