% Times NPL and then EPL on the wholesale clubs, by the functions of Dearing and Blevins, from one start.
% The arguments are their folder "application", and a file with the data, the start and room for the results.
[folder, file] = argv(){:};
addpath(folder);
load(file);
seconds = Inf;
for turn = 1:3
  clock = tic;
  % The limits on iterations are those of their own run.
  [npl, ~, ~, values] = npldygam(active, size_now, lagged, sizes, moves, start, 0.95, 3, 100, 0);
  [epl, ~, ~, steps] = epldygam(active, size_now, lagged, sizes, moves, npl(1, :)', values, 0.95, 3, 100, 0);
  seconds = min(seconds, toc(clock));
end
estimates = epl(steps, :);
save('-v6', file, 'estimates', 'seconds');
