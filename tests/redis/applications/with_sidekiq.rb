# Runs Sidekiq jobs on a worker while the leader is killed.

require "sidekiq"
require "sidekiq/api"

# The worker loads this file too, and connects to the other node.
ONE, OTHER = ENV.fetch("URLS").split
Redis.silence_deprecations = true
Sidekiq.configure_client { |config| config.redis = {url: ONE} }
Sidekiq.configure_server do |config|
  config.redis = {url: OTHER}
  config.options[:poll_interval_average] = 0.2
  config.logger.level = Logger::ERROR
end

class Record
  include Sidekiq::Job

  def perform(number)
    Sidekiq.redis { |redis| redis.rpush("runs", number) }
  end
end

class Broken
  include Sidekiq::Job
  sidekiq_options retry: 1
  sidekiq_retry_in { 3600 }

  def perform = raise("on purpose")
end

def runs = Sidekiq.redis { |redis| redis.lrange("runs", 0, -1) }.map(&:to_i)

def assert_equal(expected, actual)
  raise "expected #{expected.inspect}, got #{actual.inspect}" unless expected == actual
end

def wait_until
  now = -> { Process.clock_gettime(Process::CLOCK_MONOTONIC) }
  deadline = now.call + 50
  until yield
    raise "timed out" if now.call > deadline
    sleep 0.02
  end
end

# Runs a worker that must survive the block, and then stop cleanly.
def with_worker
  pid = spawn("sidekiq", "-r", File.expand_path(__FILE__), "-c", "2", in: File::NULL, out: :err)
  worker = Process.detach(pid)
  yield
  raise "the worker has died" unless worker.alive?
  Process.kill("TERM", pid)
  assert_equal true, worker.join(50)&.value&.success?
ensure
  Process.kill("KILL", pid) if worker&.alive?
end

unless Sidekiq.server?
  count = 0
  round = proc do
    Record.perform_async(count)
    count += 1
    wait_until { Sidekiq::Queue.new.size < 3 }
  end

  with_worker do
    Broken.perform_async
    wait_until { Sidekiq::RetrySet.new.size == 1 }
    20.times(&round)
    puts "kill the leader"
    $stdout.flush
    round.call until IO.select([$stdin], nil, nil, 0)
    20.times(&round)

    Record.perform_in(0.5, count)
    Sidekiq::RetrySet.new.each { |job| job.reschedule(Time.now) }
    wait_until { runs.size > count && Sidekiq::DeadSet.new.size == 1 }
    assert_equal 1, Sidekiq::ProcessSet.new.size
  end

  assert_equal (0..count).to_a, runs.sort
  assert_equal ["on purpose"], Sidekiq::DeadSet.new.map { |job| job["error_message"] }
  stats = Sidekiq::Stats.new
  assert_equal [count + 3, 2], [stats.processed, stats.failed]
  assert_equal [0, 0, 0], [stats.enqueued, stats.scheduled_size, stats.retry_size]
end
