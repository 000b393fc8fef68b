"""PPO in one file, in the manner of CleanRL, for the scoreboard's tasks without costs.

Run it from this folder:

    rmab reproduce agents --agent ppo_one_file:train --task channels-20 --method myopic,whittle
"""

import gymnasium
import numpy as np
import torch
from torch import nn

ENVS, SLOTS = 32, 16  # a batch of experience
EPOCHS, MINIBATCHES = 4, 2
GAMMA, GAE_LAMBDA = 0.8, 0.7  # an arm forgets quickly, so a short view has far less noise
LEARNING_RATE, CLIP, MAX_GRADIENT = 3e-3, 0.2, 0.5
CHECKPOINTS = 5


def network(inputs, outputs):
    hidden = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


class Agent(nn.Module):
    """Gives each arm a normal score. The environment activates the arms that score highest."""

    def __init__(self, inputs, arms):
        super().__init__()
        self.actor, self.critic = network(inputs, arms), network(inputs, 1)
        self.log_spread = nn.Parameter(torch.full((arms,), -1.0))

    def policy(self, observations):
        scores = torch.distributions.Normal(self.actor(observations), self.log_spread.exp())
        return torch.distributions.Independent(scores, 1)

    def value(self, observations):
        return self.critic(observations).squeeze(-1)

    @torch.no_grad()
    def predict(self, observations):
        """The scoreboard calls this with a batch of observations."""
        return self.actor(torch.as_tensor(observations)).numpy()


@torch.no_grad()
def collect(agent, envs, observations):
    """Play a batch. Returns it flattened, and the observations to go on from."""
    played = []
    for _ in range(SLOTS):
        seen = torch.as_tensor(observations)
        policy = agent.policy(seen)
        scores = policy.sample()
        observations, rewards, ended, _, _ = envs.step(scores.numpy())
        outcome = torch.tensor(np.array([rewards, ~ended]), dtype=torch.float32)
        played.append((seen, scores, policy.log_prob(scores), agent.value(seen), *outcome))
    seen, scores, log_chances, values, rewards, goes_on = map(
        torch.stack, zip(*played, strict=True)
    )

    advantages = torch.zeros_like(rewards)
    next_value, next_advantage = agent.value(torch.as_tensor(observations)), 0
    for slot in reversed(range(SLOTS)):
        later = next_value + GAE_LAMBDA * next_advantage
        advantages[slot] = rewards[slot] + GAMMA * goes_on[slot] * later - values[slot]
        next_value, next_advantage = values[slot], advantages[slot]
    batch = seen, scores, log_chances, advantages, advantages + values
    return [part.flatten(0, 1) for part in batch], observations


def update(agent, optimiser, batch):
    for _ in range(EPOCHS):
        for rows in torch.randperm(ENVS * SLOTS).chunk(MINIBATCHES):
            seen, scores, log_chances, advantages, returns = (part[rows] for part in batch)
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            ratios = (agent.policy(seen).log_prob(scores) - log_chances).exp()
            gain = torch.min(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages)
            loss = 0.5 * (agent.value(seen) - returns).square().mean() - gain.mean()
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(agent.parameters(), MAX_GRADIENT)
            optimiser.step()


def train(env, steps, seed):
    """Yield (steps so far, agent) a few times, which gives the scoreboard a learning curve."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    # The spec holds the task's options, so these copies observe just what `env` does.
    envs = gymnasium.make_vec(env.spec, ENVS, actions="scores", autoreset_mode="SameStep")
    agent = Agent(*envs.single_observation_space.shape, *envs.single_action_space.shape)
    optimiser = torch.optim.Adam(agent.parameters(), LEARNING_RATE)
    observations, _ = envs.reset(seed=seed)
    updates = max(1, steps // (ENVS * SLOTS))
    for done in range(1, updates + 1):
        batch, observations = collect(agent, envs, observations)
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - (done - 1) / updates)
        update(agent, optimiser, batch)
        if done % max(1, updates // CHECKPOINTS) == 0 or done == updates:
            yield done * ENVS * SLOTS, agent
