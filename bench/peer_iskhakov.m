% Times warm-started fits of the bus model by the code of Iskhakov et al. peer_iskhakov.py writes inputs.mat.
load inputs.mat
warning('off', 'all');  % Printing them would be timed.

% The settings of their Monte Carlo study.
search = struct('output', 0, 'tol_bhhh', 0.5, 'hess', 0);
solver = struct('max_fxpiter', 2, 'min_cstp', 2, 'ctol', 0.01, 'printfxp', 0);

data = struct('x', state + 1, 'd', replace + 1);
mileage = struct('n', states, 'grid', (0:states - 1)');
moves = nfxp.statetransition(increments(1:end - 1), states);
likelihood = @(params) ll(data, mileage, moves, params, solver, 'pmle');

for k = 1:numel(betas)
  start = struct('RC', starts(k, 1), 'c', starts(k, 2), 'beta', neighbours(k), 'p', increments, 'ev', 0);
  [terms, start.ev] = likelihood(start);
  criteria(k) = -sum(terms);
  start.beta = betas(k);
  seconds(k) = Inf;
  for turn = 1:3
    clock = tic;
    [found, ~, ~, ~, ~, report] = nfxp.maxlik(likelihood, start, {'RC', 'c'}, search);
    seconds(k) = min(seconds(k), toc(clock));
    if ~report.convflag, break; end
  end
  estimates(k, :) = [found.RC, found.c];
  converged(k) = report.convflag;
end
save -v6 outputs.mat estimates converged seconds criteria
